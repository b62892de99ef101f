//! `field` cases: an ensemble of gridded fields, updated from point observations. Each rank holds a band of rows.

mod members;
mod sampling;

use crate::case::file::Section;
use crate::case::fitting::{Checked, Fitting};
use crate::case::method::Method;
use crate::case::observations::{Cell, Needs, Observations};
use crate::case::outcome::{Fitted, Outcome, Validation};
use crate::case::unknowns::{Unknowns, limits};
use crate::case::{Context, Job, names};
use crate::output::Folder;
use members::{member_files, open};
use sampling::{Domain, Sampler};
use std::path::PathBuf;
use varda_core::internal::{prose_list, vector};
use varda_core::{Error, Matrix, Result};
use varda_ensemble::{Letkf, gross_errors};
use varda_external::Cluster;
use varda_formula::Compiled;
use varda_linalg::Geometry;
use varda_report::internal::{Drawing, Map, Scale};

const ANALYSIS: &str = "analysis.nc";

pub struct FieldCase {
    fitting: Fitting,
    domain: Domain,
    files: Vec<PathBuf>,
    variables: Vec<String>,
    bounds: Vec<(f64, f64)>,
    compiled: Compiled,
    /// For each observed column, the variables that it needs.
    needed: Vec<Vec<usize>>,
    radius: f64,
}

impl FieldCase {
    pub fn read(root: &Section, method: &Method) -> Result<Self> {
        let (model, prior, section) =
            (root.section("model")?, root.section("prior")?, root.section("observations")?);
        root.only(&["title", "model", "prior", "observations", "method"])?;
        model.only(&["kind", "constants", "define"])?;
        prior.only(&["file", "variables", "member_dimension", "members", "bounds"])?;
        let (files, variables) = (member_files(&prior)?, prior.need("variables", Section::texts)?);
        let (scope, fields, list) = (
            names::scope(&model, &variables)?,
            open(&prior, &files, &variables)?,
            prior.section("bounds")?,
        );
        list.only(&variables)?;
        let bounds = variables
            .iter()
            .map(|name| {
                list.section(name)
                    .and_then(|own| own.only(&["min", "max"]).and_then(|()| limits(&own)))
            })
            .collect::<Result<_>>()?;
        section.need("longitude", Section::text)?;
        let mut data = Observations::read(
            root,
            Needs { scope: &scope, names: Some(&variables), open: false, expected: Vec::new() },
        )?;
        data.require_stated_errors("letkf")?;
        let uses = |formula| {
            (0..variables.len())
                .filter(|&k| scope.free_names(formula).contains(&variables[k]))
                .collect()
        };
        let needed: Vec<Vec<usize>> =
            data.columns.iter().flat_map(|column| &column.equals).map(uses).collect();
        if needed
            .iter()
            .flatten()
            .any(|&variable| fields.levels().nth(variable).flatten().is_some())
            || section.has("level")
        {
            let levels = names::evaluate(&section, "level", &scope, &data.tables)?;
            data.positions.iter_mut().zip(levels).for_each(|(at, level)| at.z = level);
        }
        let radius = root.section("method")?.need("radius_km", |_, _| Ok(method.radius_km))?;
        Ok(Self {
            compiled: prior.at("variables", data.compile(&[], &variables, &scope))?,
            domain: Domain::new(fields).map_err(|error| error.at(files[0].display()))?,
            variables: variables.into_iter().map(String::from).collect(),
            fitting: Fitting { unknowns: Unknowns::default(), data },
            files,
            bounds,
            needed,
            radius,
        })
    }

    /// Every member's prediction of the sampler's cells.
    fn predict(
        &self,
        sampler: &Sampler,
        ensemble: &Matrix<f64>,
        cluster: &Cluster,
    ) -> Result<Matrix<f64>> {
        let (samples, count) = (sampler.sample(ensemble, cluster)?, self.variables.len());
        let mut predicted = Matrix::zeros(sampler.cells.len(), ensemble.cols());
        for (samples, y) in samples.columns().zip(predicted.columns_mut()) {
            let rows = self.fitting.data.at_cells(&self.compiled, &sampler.cells, |k| {
                samples[k * count..][..count].iter().copied()
            })?;
            varda_core::Operator::apply(&rows, &[], y)?;
        }
        Ok(predicted)
    }

    /// The cells that the fields can predict, and each member's prediction of them.
    fn locate(
        &self,
        cells: &[Cell],
        ensemble: &Matrix<f64>,
        cluster: &Cluster,
    ) -> Result<(Sampler, Matrix<f64>)> {
        let mut sampler = Sampler::new(
            &self.domain,
            cells,
            &self.fitting.data.positions,
            &self.needed,
            ensemble,
            cluster,
        )?;
        let means = self.predict(&sampler, ensemble, cluster)?.view().mean();
        sampler.leave_out("undefined", |k| !means[k].is_finite());
        self.predict(&sampler, ensemble, cluster).map(|predicted| (sampler, predicted))
    }

    /// A map of each variable's first level, from a value for each row of this rank's ensemble.
    fn maps(
        &self,
        title: &str,
        scale: Scale,
        values: &[f64],
        cluster: &Cluster,
    ) -> Result<Vec<Drawing>> {
        let map = |(variable, name): (usize, &String)| {
            let points = cluster.gather(self.domain.thinned(variable, values, cluster))?;
            let level = self
                .domain
                .fields
                .levels()
                .nth(variable)
                .flatten()
                .map_or(String::new(), |levels| format!(", at level {}", levels[0]));
            Ok(Map::geographic(
                &format!("{name}: {title}{level}"),
                scale,
                points.as_chunks().0.iter().copied(),
            )
            .into())
        };
        self.variables.iter().enumerate().take(8).map(map).collect()
    }

    fn clamp(&self, ensemble: &mut Matrix<f64>, cluster: &Cluster) -> Result<f64> {
        let mut count = 0.0;
        for member in ensemble.columns_mut() {
            for (variable, &(min, max)) in self.bounds.iter().enumerate() {
                for value in member[self.domain.part(variable, cluster)]
                    .iter_mut()
                    .filter(|value| **value < min || **value > max)
                {
                    (*value, count) = (value.clamp(min, max), count + 1.0);
                }
            }
        }
        Ok(cluster.gather(vec![count])?.iter().sum())
    }
}

fn fitted(sampler: &Sampler, before: &Matrix<f64>, after: &Matrix<f64>) -> Vec<Fitted> {
    let (before, mean, spread) = (before.view().mean(), after.view().mean(), after.view().spread());
    sampler
        .cells
        .iter()
        .enumerate()
        .map(|(k, &cell)| Fitted { cell, before: before[k], value: mean[k], sd: spread[k] })
        .collect()
}

impl Job for FieldCase {
    fn fitting(&self) -> &Fitting {
        &self.fitting
    }

    fn describe(&self) -> Vec<String> {
        let fields = &self.domain.fields;
        vec![format!(
            "{}: {} members of {}, on {} rows and {} columns",
            self.files[0].display(),
            fields.members(),
            prose_list(&self.variables),
            fields.rows(),
            fields.cols()
        )]
    }

    fn check(&self) -> Result<Checked> {
        let ensemble = self.domain.fields.read(0..self.domain.fields.rows())?;
        let sampler = self.locate(&self.fitting.data.used, &ensemble, &Cluster::default())?.0;
        let left_out = sampler.left_out.iter().map(|(reason, count)| {
            format!("{count} values left out: {}", reason.replace('_', " "))
        });
        let lines = left_out
            .chain([format!("The fields predict {} observations.", sampler.cells.len())])
            .collect();
        Ok(Checked { lines, passed: true })
    }

    fn run(
        &mut self,
        Context { case, method, options, cluster, folder }: Context,
    ) -> Result<Outcome> {
        let (target, draft) =
            (options.common.out.join(ANALYSIS), Folder::draft(&options.common.out, ANALYSIS));
        if target.exists()
            && self.files.iter().any(|file| file.canonicalize().ok() == target.canonicalize().ok())
        {
            return Err(Error::input(
                format!("{} is the prior, and would be replaced", target.display()),
                "Choose another folder with --out.",
            ));
        }
        folder.as_ref().map(|folder| folder.require_free(ANALYSIS)).transpose()?;
        let rows = cluster.share(self.domain.fields.rows());
        let mut ensemble = self.domain.fields.read(rows.clone())?;
        let (mut used, mut predicted) = self.locate(&self.fitting.data.used, &ensemble, cluster)?;
        if let Some(threshold) = method.gross_error {
            let rejected = gross_errors(
                predicted.view(),
                &self.fitting.data.gaussian(&used.cells)?,
                threshold,
            )?;
            used.leave_out("gross_error", |k| rejected.binary_search(&k).is_ok());
            predicted = self.predict(&used, &ensemble, cluster)?;
        }
        let (withheld, withheld_before) =
            self.locate(&self.fitting.data.withheld, &ensemble, cluster)?;
        self.fitting.data.left_out.extend(used.left_out.clone());
        self.fitting.data.used.clone_from(&used.cells);
        let (data, mut increment) = (&self.fitting.data, ensemble.view().mean());
        data.require_some(&case.root().section("observations")?)?;

        let filter = Letkf::new(Geometry::EARTH, self.domain.positions(cluster), self.radius)?
            .with_inflation(method.inflation);
        let positions: Vec<_> = used
            .cells
            .iter()
            .map(|cell| data.positions[cell.row])
            .map(|at| if at.z.is_nan() { at.with_z(0.0) } else { at })
            .collect();
        let filter = method.vertical_radius.into_iter().fold(filter, Letkf::with_vertical_radius);
        filter.update(
            ensemble.view_mut(),
            predicted.view(),
            &data.gaussian(&used.cells)?,
            &positions,
        )?;
        drop(filter);
        let clamped = self.clamp(&mut ensemble, cluster)?;

        if folder.is_some() {
            let _ = std::fs::remove_file(&draft);
            self.domain.fields.create(&draft)?;
        }
        cluster.wait()?;
        self.domain.fields.write(&draft, rows, ensemble.view())?;
        cluster.wait()?;
        folder.map(|folder| folder.publish(ANALYSIS)).transpose()?;

        let mut outcome = Outcome {
            converged: true,
            stop: "the analysis is done".into(),
            error_bars: "the ensemble".into(),
            ..Outcome::default()
        };
        outcome.fit = fitted(&used, &predicted, &self.predict(&used, &ensemble, cluster)?);
        outcome.withheld =
            fitted(&withheld, &withheld_before, &self.predict(&withheld, &ensemble, cluster)?);
        outcome.validation = Validation::of(&outcome.withheld);
        outcome.cost =
            vector::half_square(&outcome.fit.iter().map(Fitted::residual).collect::<Vec<_>>());
        outcome.facts.extend(
            self.bounds.iter().any(|(min, max)| min.is_finite() || max.is_finite()).then_some((
                "clamped",
                "Values that were moved inside their bounds",
                clamped,
            )),
        );
        let mean = ensemble.view().mean();
        vector::update(&mut increment, &mean, |before, after| after - before);
        for (title, scale, values) in [
            ("analysis mean", Scale::Rising, &mean),
            ("increment", Scale::Signed, &increment),
            ("analysis spread", Scale::Rising, &ensemble.view().spread()),
        ] {
            outcome.maps.extend(self.maps(title, scale, values, cluster)?);
        }
        let stations =
            outcome.fit.iter().zip(&positions).map(|(fitted, at)| {
                [at.x, at.y, (fitted.cell.value - fitted.before) / fitted.cell.sd]
            });
        outcome
            .maps
            .push(Map::geographic("Observed less prior, in sds", Scale::Signed, stations).into());
        Ok(outcome)
    }
}
