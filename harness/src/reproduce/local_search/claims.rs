//! The verdicts. A statement is `reproduced` only by the printed method, and `qualitative` if it
//! needs a changed one.

use super::filter::{LOST, Run, Runs};
use super::trials::{Cell, Descent, Guidance, Reference, Subspaces};
use crate::reproduce::claim::Claim;
use crate::reproduce::experiment::range;
use varda_core::internal::rounded;
use varda_core::internal::stats::{mean, median};

/// Picks the runs of one form from a cell.
type Column = fn(&Cell) -> &Runs;
const PRINTED: Column = |cell| &cell.printed;
const DEFAULT: Column = |cell| &cell.default;

const PRINTED_FAILS: &str = "as printed, SGA's steps are almost never accepted, nor are MGA's at \
    high γ; a dense Π, other radii and inflation do not mend that, and a hotter start only partly";

fn listed(values: &[f64]) -> String {
    values.iter().map(|&value| rounded(value, 2)).collect::<Vec<_>>().join(", ")
}

fn keeps_falling(values: &[f64]) -> bool {
    values.is_sorted_by(|earlier, later| earlier > later)
}

fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    let (_, highest) = range(values);
    highest
}

pub fn table_errors(cells: &[Cell]) -> Claim {
    let over_paper = |error: fn(&Cell) -> f64| -> Vec<f64> {
        cells.iter().filter_map(|cell| Some(error(cell) / cell.published()?)).collect()
    };
    let printed = over_paper(|cell| cell.printed.mean_error());
    let default = over_paper(|cell| cell.default.mean_error());
    let worst_median = highest(over_paper(|cell| cell.default.median_error()));

    // The paper's cells for one method and γ themselves scatter by a factor of about 1.5.
    let count = printed.len();
    let matching = printed.iter().filter(|ratio| (1.0 / 1.5..=1.5).contains(*ratio)).count();
    let below = default.iter().filter(|&&ratio| ratio <= 1.0).count();
    Claim::paper("the mean errors of Tables 1-4", "from 0.006 to 0.94")
        .measured(format!(
            "as printed, {matching} of {count} cells match; with varda's default, {below} are at \
             or below the paper's, and the worst median is {worst_median:.2} of it"
        ))
        .reproduced_if(
            "as printed, 9 cells in 10 are within 1.5 times the paper's",
            10 * matching >= 9 * count,
        )
        .qualitative_if("the default's median is at or below every cell", worst_median <= 1.0)
        .because(PRINTED_FAILS)
}

pub fn prior_errors_fall(cells: &[Cell]) -> Claim {
    let orders = |run: &Run| (run.prior_error / run.error()).log10();
    let succeeding =
        |column: Column| cells.iter().filter(|cell| column(cell).median(orders) >= 2.0).count();
    let printed = succeeding(PRINTED);
    let default = succeeding(DEFAULT);
    let count = cells.len();
    Claim::paper("every method reduces the prior's error", "by several orders of magnitude")
        .measured(format!(
            "by 2 orders or more in {printed} of {count} cells as printed, and in {default} with \
             varda's default"
        ))
        .reproduced_if("as printed, by 2 orders in 9 cells of 10", 10 * printed >= 9 * count)
        .qualitative_if("the default does so in every cell", default == count)
        .because(PRINTED_FAILS)
}

/// For each γ with 70% observed, the median over the cells of their median error.
fn error_by_gamma(cells: &[Cell], column: Column) -> Vec<f64> {
    cells
        .chunk_by(|a, b| a.network.gamma == b.network.gamma)
        .filter(|group| group[0].network.percent == 70)
        .map(|group| median(group.iter().map(|cell| column(cell).median_error())))
        .collect()
}

pub fn error_falls_with_gamma(cells: &[Cell]) -> Claim {
    let printed = error_by_gamma(cells, PRINTED);
    let default = error_by_gamma(cells, DEFAULT);
    let holds = |errors: &[f64]| keeps_falling(errors) && errors[0] < LOST;
    Claim::paper("the error falls as γ rises", "from 0.092 to 0.020 for TS-SGA, with 70% observed")
        .measured(format!(
            "medians as printed {}; varda's default {}",
            listed(&printed),
            listed(&default)
        ))
        .reproduced_if("as printed, it starts below 1 and falls at each γ", holds(&printed))
        .qualitative_if("the default's does", holds(&default))
        .because(PRINTED_FAILS)
}

/// The largest ratio of the median errors of two cells that differ only in U or ρ.
fn largest_change(cells: &[Cell], column: Column) -> f64 {
    let key = |cell: &Cell| {
        (cell.network.percent, cell.network.gamma, cell.search.name(), cell.search.gradients())
    };
    let mut ratios = Vec::new();
    for cell in cells {
        let own_key = key(cell);
        for other in cells.iter().filter(|other| key(other) == own_key) {
            ratios.push(column(cell).median_error() / column(other).median_error());
        }
    }
    highest(ratios)
}

pub fn settings_matter_little(cells: &[Cell]) -> Claim {
    // A filter that never moves is insensitive too, so each must also follow the truth.
    let lost =
        |column: Column| cells.iter().filter(|cell| !(column(cell).median_error() < LOST)).count();
    let printed = largest_change(cells, PRINTED);
    let default = largest_change(cells, DEFAULT);
    Claim::paper("the error hardly depends on U or ρ", "they “do not influence much”")
        .measured(format!(
            "as printed, {} of {} cells lose the truth; with varda's default {} do, and the error \
             varies by at most {default:.2} times",
            lost(PRINTED),
            cells.len(),
            lost(DEFAULT)
        ))
        .reproduced_if(
            "as printed, every median is below 1 and varies by under 2 times",
            lost(PRINTED) == 0 && printed < 2.0,
        )
        .qualitative_if("the default's are and do", lost(DEFAULT) == 0 && default < 2.0)
        .because(PRINTED_FAILS)
}

pub fn small_subspaces_degrade(printed: &[Subspaces], shrinking: &[Subspaces]) -> Claim {
    let describe = |trials: &[Subspaces]| {
        let describe_one = |Subspaces { gamma, small, large }: &Subspaces| {
            let small = rounded(small.median_error(), 2);
            format!("{small} against {} at γ = {gamma}", rounded(large.median_error(), 2))
        };
        trials.iter().map(describe_one).collect::<Vec<_>>().join(" and ")
    };
    let holds = |trial: &Subspaces| {
        let large = trial.large.median_error();
        large < LOST && trial.small.median_error() > 2.0 * large
    };
    Claim::paper(
        "K = 10 is worse than K = 30 for steep operators",
        "0.219 against 0.016 at γ = 5 and 0.639 against 0.014 at γ = 7 (Table 4, U = 100)",
    )
    .measured(format!(
        "medians as printed {}; with shrinking steps {}",
        describe(printed),
        describe(shrinking)
    ))
    .reproduced_if(
        "as printed, the error is below 1 with K = 30, and over twice that with K = 10",
        printed.iter().all(holds),
    )
    .qualitative_if("so it is with shrinking steps", shrinking.iter().all(holds))
    .because("as printed, neither follows the truth at γ = 7")
}

/// For each K in rising order, the iterations that `method` takes to the mode, as a mean over γ.
fn iterations_by_gradients(
    descents: &[Descent],
    method: &str,
    column: fn(&Descent) -> &Runs,
) -> Vec<f64> {
    let mut own: Vec<&Descent> = descents.iter().filter(|d| d.search.name() == method).collect();
    own.sort_by_key(|descent| descent.search.gradients());
    let iterations = |descent: &&Descent| descent.iterations_to_mode(column(descent));
    own.chunk_by(|a, b| a.search == b.search)
        .map(|group| mean(&group.iter().map(iterations).collect::<Vec<_>>()))
        .collect()
}

pub fn large_subspaces_converge_faster(descents: &[Descent]) -> Claim {
    let tabu = iterations_by_gradients(descents, "TS-MGA", |descent| &descent.printed);
    let annealing = iterations_by_gradients(descents, "SA-MGA", |descent| &descent.printed);
    let dense = iterations_by_gradients(descents, "TS-MGA", |descent| &descent.dense);
    let ends_lower = |iterations: &[f64]| iterations.last() < iterations.first();
    Claim::paper("a larger K converges faster", "for TS-MGA and SA-MGA (Figures 7 and 8)")
        .measured(format!(
            "as printed, with rising K, TS-MGA takes {} iterations and SA-MGA {}; with a dense Π, \
             TS-MGA takes {}",
            listed(&tabu),
            listed(&annealing),
            listed(&dense)
        ))
        .reproduced_if(
            "as printed, the iterations to twice the least cost (at most 300, mean over all γ) \
             fall with each K",
            keeps_falling(&tabu) && keeps_falling(&annealing),
        )
        .qualitative_if(
            "they are fewer with K = 40 than with K = 10",
            ends_lower(&tabu) && ends_lower(&annealing),
        )
        .because("the gain is not steady from one K to the next")
}

pub fn cost_falls(descents: &[Descent]) -> Claim {
    let mean_fall = |descents: &[Descent], column: fn(&Descent) -> &Runs| {
        mean(&descents.iter().map(|descent| column(descent).mean(Run::fall)).collect::<Vec<_>>())
    };
    let printed = mean_fall(descents, |descent| &descent.printed);
    let shrinking = mean_fall(descents, |descent| &descent.shrinking);
    let by_gamma: Vec<f64> = descents
        .chunk_by(|a, b| a.gamma == b.gamma)
        .map(|group| mean_fall(group, |descent| &descent.printed))
        .collect();
    Claim::paper("the cost falls in an analysis", "on average by several orders of magnitude")
        .measured(format!(
            "in the runs of Figures 7 and 8 as printed, by {printed:.1} orders (with rising γ: \
             {}); with shrinking steps by {shrinking:.1}",
            listed(&by_gamma)
        ))
        .reproduced_if(
            "as printed, by 3 orders or more, as a mean over all γ and K",
            printed >= 3.0,
        )
        .qualitative_if("it does with shrinking steps", shrinking >= 3.0)
}

pub fn gauss_newton_is_as_accurate(cells: &[Cell], references: &[Reference]) -> Claim {
    let mut ratios = Vec::new();
    for Reference { network, runs } in references {
        let alike = |cell: &&Cell| {
            cell.network.percent == network.percent && cell.network.gamma == network.gamma
        };
        let searches = median(cells.iter().filter(alike).map(|cell| cell.default.median_error()));
        ratios.push(runs.median_error() / searches);
    }
    let ratio = median(ratios);
    let follows = references.iter().all(|reference| reference.runs.median_error() < LOST);
    Claim::own("safeguarded Gauss-Newton is as accurate as the default searches")
        .measured(format!("{ratio:.2} times their error"))
        .reproduced_if("an error below 1, and at most 1.25 times theirs", follows && ratio <= 1.25)
}

pub fn gradients_beat_random_walks(guidance: &Guidance) -> Claim {
    let fall = |runs: &Runs| runs.median(Run::fall);
    let (guided, _) = range(guidance.with_gradients.iter().map(fall));
    let plain = highest(guidance.random_walks.iter().map(fall));
    Claim::own("plain TS and SA do far worse in as many iterations")
        .measured(format!(
            "at γ = 3 the first cost falls by {plain:.1} orders, against {guided:.1}"
        ))
        .reproduced_if("at least 2 orders less", plain <= guided - 2.0)
}

#[cfg(test)]
mod tests {
    use super::super::filter::{CYCLES, Network, Truths};
    use super::super::search::{Form, Search};
    use super::*;
    use crate::reproduce::claim::Verdict::Failed;
    use varda_core::Seed;
    use varda_optim::Proposal::{MultipleGradients, SingleGradient};

    fn truths(gamma: u8) -> Truths<f64> {
        Truths::new(Network::new(70, gamma), 2, Seed::new(1)).unwrap()
    }

    /// A search of no iterations, whose analysis is the forecast's mean.
    fn idle(gamma: u8, cycles: usize) -> Runs {
        truths(gamma).search(Search::tabu(SingleGradient, 0), Form::PRINTED, cycles).unwrap()
    }

    /// A filter that follows the truth.
    fn working(gamma: u8, cycles: usize) -> Runs {
        truths(gamma).gauss_newton(cycles).unwrap()
    }

    /// Cells for two γ and two U, which hold `runs(γ, U)` in both columns.
    fn cells(runs: impl Fn(u8, usize) -> Runs) -> Vec<Cell> {
        let cell = |(gamma, iterations)| Cell {
            network: Network::new(70, gamma),
            search: Search::tabu(MultipleGradients(10), iterations),
            printed: runs(gamma, iterations),
            default: runs(gamma, iterations),
        };
        [(1, 100), (1, 300), (3, 100), (3, 300)].map(cell).into()
    }

    /// Both methods with two K, which all hold `runs`.
    fn descents(runs: &Runs) -> Vec<Descent> {
        let mut descents = Vec::new();
        for proposal in [MultipleGradients(10), MultipleGradients(40)] {
            for search in [Search::tabu(proposal, 300), Search::annealing(proposal, 0.95)] {
                descents.push(Descent {
                    gamma: 1,
                    search,
                    printed: runs.clone(),
                    dense: runs.clone(),
                    shrinking: runs.clone(),
                    minima: working(1, 1),
                });
            }
        }
        descents
    }

    #[test]
    fn no_criterion_is_met_without_assimilation() {
        let cells = cells(|gamma, _| idle(gamma, CYCLES));
        let descents = descents(&idle(1, 1));
        let subspaces = [Subspaces { gamma: 5, small: idle(5, CYCLES), large: idle(5, CYCLES) }];
        let references = [Reference { network: Network::new(70, 1), runs: idle(1, CYCLES) }];
        let guidance = Guidance {
            with_gradients: [idle(3, 1), idle(3, 1)],
            random_walks: [idle(3, 1), idle(3, 1)],
        };
        for claim in [
            table_errors(&cells),
            prior_errors_fall(&cells),
            error_falls_with_gamma(&cells),
            settings_matter_little(&cells),
            small_subspaces_degrade(&subspaces, &subspaces),
            large_subspaces_converge_faster(&descents),
            cost_falls(&descents),
            gauss_newton_is_as_accurate(&cells, &references),
            gradients_beat_random_walks(&guidance),
        ] {
            assert_eq!(claim.verdict, Failed, "{}", claim.claim);
        }
    }

    #[test]
    fn a_working_filter_without_the_stated_trend_does_not_meet_its_criterion() {
        let rising_with_gamma = cells(|gamma, _| working(4 - gamma, CYCLES));
        assert_eq!(error_falls_with_gamma(&rising_with_gamma).verdict, Failed);

        let depending_on_u = cells(|_, u| working(if u == 100 { 1 } else { 5 }, CYCLES));
        assert_eq!(settings_matter_little(&depending_on_u).verdict, Failed);

        let alike = [Subspaces { gamma: 5, small: working(5, CYCLES), large: working(5, CYCLES) }];
        assert_eq!(small_subspaces_degrade(&alike, &alike).verdict, Failed);
        assert_eq!(large_subspaces_converge_faster(&descents(&working(1, 1))).verdict, Failed);
    }
}
