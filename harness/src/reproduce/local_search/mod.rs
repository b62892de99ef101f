//! Nino-Ruiz and Yang (2019): tabu search and annealing for 3D-Var with steep observation operators.

mod trial;

use super::experiment::{Experiment, costs, range, trials};
use trial::{CYCLES, Data, Search, Trial};
use varda_core::internal::rounded;
use varda_core::internal::stats::{median, quantile};
use varda_core::{Real, Result};
use varda_models::Response;
use varda_optim::Proposal::{MultipleGradients, RandomWalk, SingleGradient};
use varda_report::internal::Chart;
use varda_report::row;

const BUDGETS: [usize; 3] = [100, 200, 300];
const COOLINGS: [f64; 3] = [0.85, 0.9, 0.95];
const GRADIENTS: [usize; 4] = [10, 20, 30, 40];

/// The paper's error for a cell, if it gives one.
fn published(percent: usize, gamma: u8, search: Search) -> Option<f64> {
    let mut lines = include_str!("published.txt")
        .lines()
        .map(|line| line.split(' ').filter_map(|word| word.parse().ok()).collect::<Vec<f64>>());
    let line = lines.find(|line| line.starts_with(&[percent as f64, gamma.into()]))?;
    let column = match search {
        Search::Tabu(SingleGradient, 100) => 2,
        Search::Anneal(SingleGradient, 0.85) => 3,
        Search::Tabu(MultipleGradients(count), budget) => 3 + 4 * (budget / 100 - 1) + count / 10,
        Search::Anneal(MultipleGradients(count), cooling) => {
            15 + 4 * COOLINGS.iter().position(|&known| known == cooling)? + count / 10
        }
        _ => return None,
    };
    Some(line[column] / 1000.0)
}

fn describe(search: Search) -> Vec<String> {
    match search {
        Search::Tabu(MultipleGradients(count), budget) => {
            row!["TS-MGA", format!("U = {budget}"), count]
        }
        Search::Anneal(MultipleGradients(count), cooling) => {
            row!["SA-MGA", format!("ρ = {cooling}"), count]
        }
        Search::Tabu(_, budget) => row!["TS-SGA", format!("U = {budget}"), ""],
        Search::Anneal(_, cooling) => row!["SA-SGA", format!("ρ = {cooling}"), ""],
        _ => row!["Gauss-Newton", "", ""],
    }
}

struct Cell {
    percent: usize,
    gamma: u8,
    search: Search,
    runs: Vec<Trial>,
}

fn typical(runs: &[Trial]) -> f64 {
    median(runs.iter().map(Trial::error))
}

fn repeat<T: Real>(data: &[Data<T>], search: Search, cycles: usize) -> Result<Vec<Trial>> {
    trials(data.len(), &|run| data[run].run(search, cycles))
}

pub fn run<T: Real>(experiment: &mut Experiment) -> Result<()> {
    experiment.note("Lorenz-96 with 40 variables and 20 members, 20 cycles of 17/120 time units, and sd 0.01. The observed variables are drawn anew in each cycle. The radius is 2 and the inflation 1.2. The error is the L2 norm, its RMS leaves out 6 cycles, and a cell is the median of its runs.");
    experiment.note("The gradient of Eq. 16c is misprinted, and the raw step of Eq. 17b is never accepted. Steps are scaled by the Hessian's diagonal, and shrink fourfold after a rejection. A search ends early once it has converged. Annealing cools from the first cost to 1e-3.");
    experiment.note("The paper's Table 5 appears to hold errors, not times. The times here are those of this run.");
    let (seed, count, gammas) = (
        experiment.seed,
        experiment.size(10, 5),
        experiment.size(vec![1, 2, 3, 4, 5, 6, 7], vec![1, 3, 7]),
    );
    let draw = |percent: usize, gamma: u8| {
        trials(count, &|run| Data::<T>::new(percent, gamma, seed.split(run)))
    };
    let proposals: Vec<_> = std::iter::once(SingleGradient)
        .chain(GRADIENTS[..experiment.size(4, 1)].iter().map(|&count| MultipleGradients(count)))
        .collect();
    let mut searches = vec![Search::GaussNewton];
    for (budget, cooling) in BUDGETS.into_iter().zip(COOLINGS).step_by(experiment.size(1, 2)) {
        searches.extend(proposals.iter().flat_map(|&proposal| {
            [Search::Tabu(proposal, budget), Search::Anneal(proposal, cooling)]
        }));
    }
    let mut cells = Vec::new();
    for (percent, &gamma) in experiment
        .size(vec![70, 90], vec![70])
        .into_iter()
        .flat_map(|percent| gammas.iter().map(move |gamma| (percent, gamma)))
    {
        let data = draw(percent, gamma)?;
        cells.extend(trials(searches.len(), &|k| {
            Ok(Cell {
                percent,
                gamma,
                search: searches[k],
                runs: repeat(&data, searches[k], CYCLES)?,
            })
        })?);
    }
    tables(experiment, &cells);
    figures(experiment, &cells, &gammas);
    grid_claims(experiment, &cells, &gammas);
    as_printed(experiment, &draw(90, 5)?, &draw(90, 7)?)?;

    let data = draw(70, 3)?;
    let fall = |search| {
        Ok(median(
            repeat(&data, search, 1)?
                .iter()
                .map(|run| (run.history[0].cost / range(costs(&run.history)).0).log10()),
        ))
    };
    let falls = [
        Search::Tabu(MultipleGradients(10), 100),
        Search::Anneal(SingleGradient, 0.9),
        Search::Tabu(RandomWalk, 100),
        Search::Anneal(RandomWalk, 0.9),
    ]
    .map(fall)
    .into_iter()
    .collect::<Result<Vec<f64>>>()?;
    let (guided, plain) = (falls[0].min(falls[1]), falls[2].max(falls[3]));
    experiment.claim(
        "the first cycle's cost falls by 3 orders or more",
        "Figures 7-8",
        &format!("{guided:.1} orders at γ = 3"),
        "at least 3",
        guided >= 3.0,
    );
    experiment.claim(
        "plain TS and SA do far worse on the same budget",
        "stated",
        &format!("their cost falls by {plain:.1} orders"),
        "at least 2 orders less",
        plain <= guided - 2.0,
    );
    Ok(())
}

fn tables(experiment: &mut Experiment, cells: &[Cell]) {
    let line = |cell: &Cell| {
        let paper = published(cell.percent, cell.gamma, cell.search)
            .map_or(String::new(), |error| format!("{error:.3}"));
        let (lost, evaluations) = (
            cell.runs.iter().filter(|run| !(run.error() < 1.0)).count(),
            median(cell.runs.iter().filter_map(|run| Some(run.history.last()?.runs as f64))),
        );
        [
            row![cell.gamma],
            describe(cell.search),
            row![
                paper,
                rounded(typical(&cell.runs), 2),
                lost,
                evaluations,
                rounded(1e3 * median(cell.runs.iter().map(|run| run.seconds)), 2)
            ],
        ]
        .concat()
    };
    for (number, percent, gammas) in
        [(1, 70, 1..=4), (2, 70, 5..=7), (3, 90, 1..=4), (4, 90, 5..=7)]
    {
        let rows: Vec<_> = cells
            .iter()
            .filter(|cell| cell.percent == percent && gammas.contains(&cell.gamma))
            .map(line)
            .collect();
        let header = row![
            "γ",
            "method",
            "setting",
            "K",
            "paper's error",
            "error",
            "runs with an error over 1",
            "evaluations an analysis",
            "ms a cycle"
        ];
        if !rows.is_empty() {
            experiment.table(
                &format!("table{number}"),
                &format!(
                    "Table {number}, with the times of Tables 5 and 6: {percent}% observed, γ from {} to {}",
                    gammas.start(),
                    gammas.end()
                ),
                header,
                rows,
            );
        }
    }
}

fn figures(experiment: &mut Experiment, cells: &[Cell], gammas: &[u8]) {
    let likelihood = |gamma: u8| {
        (-200..=200).map(|k| 1.0 + f64::from(k) / 100.0).map(move |x| {
            (
                x,
                (-0.5
                    * (Response::Steepening(gamma).at(x).0
                        - Response::Steepening(gamma).at(1.5).0)
                        .powi(2))
                .exp(),
            )
        })
    };
    let chart = [1, 3, 5, 7].into_iter().fold(
        Chart::new("An observation of x = 1.5 with sd 1", "x", "likelihood"),
        |chart, gamma| chart.line(&format!("γ = {gamma}"), likelihood(gamma)),
    );
    experiment.figure("fig2", "Figure 2. The likelihood grows less Gaussian as γ rises.", [chart]);
    for (number, method) in [(3, "TS-SGA"), (4, "SA-SGA"), (5, "TS-MGA"), (6, "SA-MGA")] {
        let panel = |&gamma: &u8| {
            let own = cells.iter().filter(|cell| {
                cell.percent == 70
                    && cell.gamma == gamma
                    && describe(cell.search)[0] == method
                    && ["", "10"].contains(&&*describe(cell.search)[2])
            });
            own.fold(
                Chart::new(&format!("γ = {gamma}"), "cycle", "error norm").log_y(),
                |chart, cell| {
                    let at = |cycle: usize, share: f64| {
                        quantile(
                            &cell.runs.iter().map(|run| run.errors[cycle]).collect::<Vec<_>>(),
                            share,
                        )
                    };
                    let name = &describe(cell.search)[1];
                    chart
                        .band(
                            &format!("{name}, middle half"),
                            (0..CYCLES).map(|k| [k as f64 + 1.0, at(k, 0.25), at(k, 0.75)]),
                        )
                        .steps(name, 1, (0..CYCLES).map(|k| at(k, 0.5)))
                },
            )
        };
        experiment.figure(
            &format!("fig{number}"),
            &format!(
                "Figure {number}. {method} with 70% observed{}: the median over the runs. Curves that agree hide each other.",
                if number > 4 { " and K = 10" } else { "" }
            ),
            [&gammas[0], &gammas[gammas.len() - 1]].map(panel),
        );
    }
}

fn grid_claims(experiment: &mut Experiment, cells: &[Cell], gammas: &[u8]) {
    let ratios: Vec<f64> = cells
        .iter()
        .filter_map(|cell| {
            Some(typical(&cell.runs) / published(cell.percent, cell.gamma, cell.search)?)
        })
        .collect();
    let (below, worst) =
        (ratios.iter().filter(|&&ratio| ratio <= 1.0).count(), range(ratios.iter().copied()).1);
    experiment.claim(
        "every cell's error is at or below the paper's",
        "Tables 1-4",
        &format!("{below} of {} cells; the worst is {worst:.2} of the paper's", ratios.len()),
        "every cell",
        below == ratios.len(),
    );
    let level = |gamma: u8, newton: bool| {
        median(
            cells
                .iter()
                .filter(|cell| {
                    cell.gamma == gamma
                        && cell.percent == 70
                        && (cell.search == Search::GaussNewton) == newton
                })
                .map(|cell| typical(&cell.runs)),
        )
    };
    let levels: Vec<f64> = gammas.iter().map(|&gamma| level(gamma, false)).collect();
    experiment.claim(
        "the error falls as γ rises",
        "0.092 to 0.020",
        &levels.iter().map(|&level| rounded(level, 2)).collect::<Vec<_>>().join(", "),
        "falls at each γ",
        levels.is_sorted_by(|a, b| a > b),
    );
    let alike = |a: &Cell, b: &Cell| {
        (a.percent, a.gamma) == (b.percent, b.gamma)
            && [0, 2].iter().all(|&k| describe(a.search)[k] == describe(b.search)[k])
    };
    let ratio = range(cells.iter().flat_map(|a| {
        cells.iter().filter(move |b| alike(a, b)).map(move |b| typical(&a.runs) / typical(&b.runs))
    }))
    .1;
    experiment.claim(
        "the error hardly depends on U or ρ",
        "Figures 3-6",
        &format!("it varies by at most {ratio:.2} times"),
        "under 2 times",
        ratio < 2.0,
    );
    let ratio = median(gammas.iter().map(|&gamma| level(gamma, true) / level(gamma, false)));
    experiment.claim(
        "safeguarded Gauss-Newton is as accurate as the searches",
        "not in the paper",
        &format!("{ratio:.2} times their error"),
        "at most 1.25 times",
        ratio <= 1.25,
    );
}

fn as_printed<T: Real>(
    experiment: &mut Experiment,
    steep: &[Data<T>],
    steepest: &[Data<T>],
) -> Result<()> {
    let (mut charts, mut errors, mut halfway) = (Vec::new(), Vec::new(), Vec::new());
    for (gamma, data) in [(5, steep), (7, steepest)] {
        let mut chart = Chart::new(&format!("γ = {gamma}"), "iteration", "cost").log_y();
        for count in GRADIENTS {
            let runs = repeat(data, Search::Unscaled(count), 1)?;
            let cost = |iteration: usize| {
                median(runs.iter().filter_map(|run| {
                    Some(run.history.get(iteration).or(run.history.last())?.cost)
                }))
            };
            halfway.push(cost(50));
            chart = chart.steps(&format!("K = {count}"), 0, (0..=100).map(cost));
        }
        errors.push([
            typical(&repeat(data, Search::Unscaled(10), CYCLES)?),
            typical(&repeat(data, Search::Unscaled(30), CYCLES)?),
        ]);
        charts.push(chart);
    }
    experiment.figure("fig7-8", "Figures 7 and 8. The first cycle's cost for TS-MGA in the paper's unscaled form, with 90% observed: the median over the runs.", charts);
    let listed: Vec<String> = errors
        .iter()
        .map(|pair| format!("{} against {}", rounded(pair[0], 2), rounded(pair[1], 2)))
        .collect();
    experiment.claim(
        "in the paper's form, K = 10 is worse than K = 30 at γ = 5 and 7",
        "Table 4",
        &listed.join(", and "),
        "worse at both",
        errors.iter().all(|pair| pair[0] > pair[1]),
    );
    let listed: Vec<String> = halfway
        .chunks(4)
        .map(|costs| format!("{} against {}", rounded(costs[3], 2), rounded(costs[0], 2)))
        .collect();
    experiment.claim(
        "there a larger K converges in fewer iterations",
        "Figures 7-8",
        &format!("after 50 the cost is {}", listed.join(", and ")),
        "lower with K = 40 than with K = 10",
        halfway.chunks(4).all(|costs| costs[3] < costs[0]),
    );
    Ok(())
}
