//! The equations as one operator over the whole run.

use super::Equations;
use crate::kinds::inputs::Inputs;
use crate::model::{Curves, Forward, Operators};
use crate::read::observations::Cell;
use crate::task::{Context, Task};
use varda_core::{Chain, Operator, Result, Schedule, Window};
use varda_formula::{Ode, Rows};

type Run = Chain<Inputs, Window<f64, Ode, Rows>>;

impl Equations {
    /// From the controls, through a run, to what each operator sees at its time.
    fn run(&self, task: &Task, times: Vec<f64>, operators: Vec<Rows>) -> Result<Run> {
        let size = self.system.variables().len();
        let schedule = Schedule::at(self.timeline.start, times)?;
        let mut window = Window::per_time(self.system.model(&self.timeline)?, schedule, operators)?;
        if let Some(root) = self.noise_root(size)? {
            window = window.with_model_error(root)?;
        }
        let model_errors = window.shape().inputs - size;
        Chain::new(Inputs::new(&task.unknowns).through(self.initial.clone(), model_errors), window)
    }

    pub(super) fn predictor(&self, task: &Task, cells: &[Cell]) -> Result<Run> {
        // Model errors are unknowns at every time. Without them, the run ends at the last cell.
        let last = cells.last().and_then(|cell| task.data.time(cell.row));
        let last = last.unwrap_or(self.timeline.start);
        let count = self.timeline.times.partition_point(|&time| time <= last || self.is_noisy());

        let observers = self.system.observers(&self.timeline, &task.data, cells)?;
        let operators = observers.into_iter().take(count).map(|(_, operator)| operator).collect();
        self.run(task, self.timeline.times[..count].to_vec(), operators)
    }

    fn curves(&self, task: &Task) -> Result<Curves<'static>> {
        // A time in between would need model errors of its own.
        let moments = self.timeline.moments(!self.is_noisy());
        let times: Vec<f64> = moments.iter().map(|moment| moment.time).collect();
        let states = self.system.states.clone();
        let operators = self.system.curves(&self.timeline, &times, &states, &task.data.columns)?;
        Ok(Curves { states, moments, operator: Box::new(self.run(task, times, operators)?) })
    }
}

impl Forward for Equations {
    fn operators<'a>(&'a self, context: Context<'a>) -> Result<Operators<'a>> {
        let task = context.task;
        let used = self.predictor(task, &task.data.used)?;
        let mut operators =
            Operators::new(used.clone(), self.predictor(task, &task.data.withheld)?);
        operators.staged = Some(Box::new(used));
        operators.curves = Some(self.curves(task)?);
        Ok(operators)
    }
}
