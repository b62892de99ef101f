//! `field` cases: an ensemble of gridded fields, seen at points. Each rank holds a band of rows.

mod domain;
mod example;
mod members;
mod read;
mod sampling;

pub use example::example;
pub use read::read;

use crate::check::{Checked, left_out_lines};
use crate::model::{CaseModel, Gridded, Sampler};
use crate::outcome::{Fact, Layer};
use crate::read::observations::Cell;
use crate::read::unknowns::Limits;
use crate::task::{Context, Task};
use domain::Domain;
use sampling::Interpolation;
use std::path::{Path, PathBuf};
use varda_core::internal::prose_list;
use varda_core::{Error, Matrix, Position, Result};
use varda_external::Cluster;
use varda_formula::Compiled;

const ANALYSIS: &str = "analysis.nc";
/// Only this many variables get maps.
const MOST_MAPPED: usize = 8;

struct FieldModel {
    domain: Domain,
    files: Vec<PathBuf>,
    variables: Vec<String>,
    limits: Vec<Limits>,
    /// Each column's `equals`, over a table of the variables.
    compiled: Compiled,
    /// For each observed column, the variables that it needs.
    needed: Vec<Vec<usize>>,
}

impl CaseModel for FieldModel {
    fn describe(&self, _: &Task) -> Vec<String> {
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

    fn check(&self, context: Context) -> Result<Checked> {
        let ensemble = self.domain.read(context.cluster)?;
        let sampler = self.sampler(context, &context.task.data.used, &ensemble)?;
        let mut lines: Vec<String> = left_out_lines(sampler.left_out()).collect();
        lines.push(format!("The fields predict {} observations.", sampler.cells().len()));
        Ok(Checked { lines, passed: true })
    }

    fn gridded(&self) -> Option<&dyn Gridded> {
        Some(self)
    }
}

impl Gridded for FieldModel {
    fn load(&self, context: Context) -> Result<Matrix<f64>> {
        let target = output_folder(context)?.join(ANALYSIS);
        let is_target = |file: &PathBuf| file.canonicalize().ok() == target.canonicalize().ok();
        if target.exists() && self.files.iter().any(is_target) {
            let cause = format!("{} is the prior, and would be replaced", target.display());
            return Err(Error::input(cause, "Choose another folder with --out."));
        }
        if context.is_first_rank() {
            context.host.claim(ANALYSIS, false)?;
        }
        self.domain.read(context.cluster)
    }

    fn positions(&self, cluster: &Cluster) -> Vec<Position> {
        self.domain.positions(cluster)
    }

    fn has_levels(&self) -> bool {
        self.domain.fields.levels().any(|levels| levels.is_some())
    }

    fn sampler<'a>(
        &'a self,
        context: Context<'a>,
        cells: &[Cell],
        ensemble: &Matrix<f64>,
    ) -> Result<Box<dyn Sampler + 'a>> {
        let mut sampler = Interpolation::new(self, context, cells, ensemble)?;
        let means = sampler.predict(ensemble)?.view().mean();
        sampler.leave_out("undefined", &|index| !means[index].is_finite());
        Ok(Box::new(sampler))
    }

    fn store(&self, context: Context, ensemble: &mut Matrix<f64>) -> Result<Vec<Fact>> {
        let clamped = self.clamp(ensemble, context.cluster)?;
        self.write(context, ensemble)?;
        if self.limits.iter().all(|&limits| limits == Limits::NONE) {
            return Ok(Vec::new());
        }
        let words = "Values that were moved inside their bounds";
        Ok(vec![Fact { key: "clamped", words, value: clamped }])
    }

    fn layers(&self, title: &str, values: &[f64], cluster: &Cluster) -> Result<Vec<Layer>> {
        let mut layers = Vec::new();
        let variables = self.variables.iter().zip(self.domain.fields.levels());
        for (index, (name, levels)) in variables.enumerate().take(MOST_MAPPED) {
            let points = cluster.gather(self.domain.thinned(index, values, cluster))?;
            let level = levels.map_or(String::new(), |levels| format!(", at level {}", levels[0]));
            let (points, _) = points.as_chunks();
            let title = format!("{name}: {title}{level}");
            layers.push(Layer { title, is_change: false, points: points.to_vec() });
        }
        Ok(layers)
    }
}

impl FieldModel {
    /// Moves values inside their bounds, and counts them over all the ranks.
    fn clamp(&self, ensemble: &mut Matrix<f64>, cluster: &Cluster) -> Result<f64> {
        let mut count = 0.0;
        for member in ensemble.columns_mut() {
            for (variable, &Limits { min, max }) in self.limits.iter().enumerate() {
                for value in &mut member[self.domain.part(variable, cluster)] {
                    if *value < min || *value > max {
                        *value = value.clamp(min, max);
                        count += 1.0;
                    }
                }
            }
        }
        Ok(cluster.gather(vec![count])?.iter().sum())
    }

    /// The first rank lays out a draft, every rank fills in its rows, and the draft takes its
    /// place.
    fn write(&self, context: Context, ensemble: &Matrix<f64>) -> Result<()> {
        let folder = output_folder(context)?;
        let draft = folder.join(format!(".varda-draft-{ANALYSIS}"));
        let fields = &self.domain.fields;
        if context.is_first_rank() {
            std::fs::create_dir_all(folder).map_err(|error| Error::io("create", folder, &error))?;
            let _ = std::fs::remove_file(&draft);
            fields.create(&draft)?;
        }
        context.cluster.wait()?;
        fields.write(&draft, context.cluster.share(fields.rows()), ensemble.view())?;
        context.cluster.wait()?;
        if context.is_first_rank() {
            context.host.publish(&draft, ANALYSIS)?;
        }
        Ok(())
    }
}

fn output_folder<'a>(context: Context<'a>) -> Result<&'a Path> {
    context.host.folder().ok_or_else(|| {
        Error::input(
            format!("a field case writes {ANALYSIS}, and has no folder for it"),
            "Call `Case::solve_with`, with a folder's path as the host.",
        )
    })
}
