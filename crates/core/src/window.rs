use crate::failures::finite_run;
use crate::internal::{WORTH_A_THREAD, in_pool, require, spread, vector};
use crate::{Covariance, Failures, Growable, Matrix, MatrixMut, MatrixRef, Model, Operator};
use crate::{Real, Result, Schedule, Shape};
use std::ops::Range;
use std::sync::Arc;

/// A model, observed over time, as one [`Operator`]: from the initial state to all the observations in time order.
///
/// It is [`Differentiable`](crate::Differentiable) if the model has an adjoint and the observation operators do.
pub struct Window<T, M, H> {
    pub(crate) model: Arc<M>,
    pub(crate) schedule: Arc<Schedule>,
    operators: Arc<[H]>,
    /// Where each time's observations begin, and at the end their total.
    offsets: Arc<[usize]>,
    /// How many of the times are in use.
    pub(crate) length: usize,
    pub(crate) model_error: Option<Arc<dyn Covariance<T>>>,
    pub(crate) memory_limit: usize,
}

crate::opaque_debug!(Window<T, M, H>);

impl<T, M, H> Clone for Window<T, M, H> {
    fn clone(&self) -> Self {
        Self {
            model: self.model.clone(),
            schedule: self.schedule.clone(),
            operators: self.operators.clone(),
            offsets: self.offsets.clone(),
            model_error: self.model_error.clone(),
            ..*self
        }
    }
}

impl<T: Real, M: Model<T>, H: Operator<T>> Window<T, M, H> {
    /// The same observation operator at every time.
    pub fn new(model: M, schedule: Schedule, operator: H) -> Result<Self> {
        Self::build(model, schedule, vec![operator])
    }

    /// One observation operator for each time. Their numbers of outputs may differ, and may be zero.
    pub fn per_time(model: M, schedule: Schedule, operators: Vec<H>) -> Result<Self> {
        require::length(
            "the list of observation operators",
            operators.len(),
            schedule.times().len(),
        )?;
        Self::build(model, schedule, operators)
    }

    fn build(model: M, schedule: Schedule, operators: Vec<H>) -> Result<Self> {
        let (length, mut offsets) = (schedule.times().len(), vec![0]);
        for (index, operator) in operators.iter().cycle().take(length).enumerate() {
            require::length(
                "the observation operator's input",
                operator.shape().inputs,
                model.size(),
            )?;
            offsets.push(offsets[index] + operator.shape().outputs);
        }
        let (model, schedule, operators, offsets) =
            (model.into(), schedule.into(), operators.into(), offsets.into());
        Ok(Self {
            model,
            schedule,
            operators,
            offsets,
            length,
            model_error: None,
            memory_limit: 512 << 20,
        })
    }

    /// Lets the model be wrong: the weak constraint. `covariance` is that of the error that builds up in unit time.
    ///
    /// The inputs become the initial state and then, for each time, `rank` values w, whose prior is standard normal.
    /// On reaching that time, the state gains √Δt·S·w.
    pub fn with_model_error(self, covariance: impl Covariance<T> + 'static) -> Result<Self> {
        require::length("the model error's covariance", covariance.size(), self.model.size())?;
        Ok(Self { model_error: Some(Arc::new(covariance)), ..self })
    }

    /// The most memory, in bytes, that the adjoint may keep of a run: 512 MiB by default. A longer run keeps
    /// checkpoints and repeats the steps between them, at the cost of one more forward run.
    #[must_use]
    pub fn with_memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: bytes, ..self }
    }

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// The state at each observation time, one a column, for the inputs `x`.
    pub fn trajectory(&self, x: &[T]) -> Result<Matrix<T>> {
        require::length("the window's input", x.len(), self.inputs())?;
        let mut states = Matrix::zeros(self.model.size(), self.length);
        self.run(x, |time, state| {
            states.column_mut(time).copy_from_slice(state);
            Ok(())
        })?;
        Ok(states)
    }

    pub(crate) fn operator(&self, time: usize) -> &H {
        &self.operators[time.min(self.operators.len() - 1)]
    }

    pub(crate) fn rows(&self, time: usize) -> Range<usize> {
        self.offsets[time]..self.offsets[time + 1]
    }

    pub(crate) fn dimensions(&self) -> Shape {
        Shape::new(self.inputs(), self.offsets[self.length])
    }

    /// Whether a model that states its work has a state so large that it may share each step among threads.
    pub(crate) fn is_wide(&self) -> bool {
        self.model.size() > 3000 && (5 * WORTH_A_THREAD..usize::MAX).contains(&self.work())
    }

    fn inputs(&self) -> usize {
        self.model.size()
            + self
                .model_error
                .as_ref()
                .map_or(0, |error| error.rank() * self.schedule.times().len())
    }

    /// The model error's covariance, where its values for `time` lie among the inputs, and √Δt.
    pub(crate) fn error_term(&self, time: usize) -> Option<(&dyn Covariance<T>, Range<usize>, T)> {
        let error = self.model_error.as_deref()?;
        let (first, times) = (self.model.size() + time * error.rank(), self.schedule.times());
        let before = time.checked_sub(1).map_or(self.schedule.start(), |before| times[before]);
        Some((error, first..first + error.rank(), T::of((times[time] - before).sqrt())))
    }

    pub(crate) fn add_model_error(&self, time: usize, x: &[T], state: &mut [T]) {
        if let Some((error, range, root_of_time)) = self.error_term(time) {
            let mut jump = vec![T::zero(); state.len()];
            error.root(&x[range], &mut jump);
            vector::add_scaled(state, root_of_time, &jump);
        }
    }

    fn run(&self, x: &[T], mut visit: impl FnMut(usize, &[T]) -> Result<()>) -> Result<()> {
        let mut state = x[..self.model.size()].to_vec();
        for (time, (from, to)) in self.schedule.legs().take(self.length).enumerate() {
            self.model.advance(&mut state, from, to)?;
            self.add_model_error(time, x, &mut state);
            visit(time, &state)?;
        }
        Ok(())
    }

    /// One block of members through the whole window, while it sits in cache.
    fn run_block(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Vec<Result<()>>> {
        let (mut states, mut outcomes) = (xs.to_matrix(), vec![Ok(()); xs.cols()]);
        let times = &self.schedule.times()[..self.length];
        self.model.advance_block(
            states.view_mut(),
            self.schedule.start(),
            times,
            &mut |time, states| {
                for (member, outcome) in
                    outcomes.iter_mut().enumerate().filter(|(_, outcome)| outcome.is_ok())
                {
                    let y = &mut ys.column_mut(member)[self.rows(time)];
                    *outcome = self
                        .operator(time)
                        .apply(states.column(member), y)
                        .and_then(|()| finite_run(y));
                }
            },
        )?;
        Ok(outcomes
            .into_iter()
            .zip(states.columns())
            .map(|(outcome, end)| finite_run(end).and(outcome))
            .collect())
    }
}

impl<T: Real, M: Model<T>, H: Operator<T>> Operator<T> for Window<T, M, H> {
    fn shape(&self) -> Shape {
        self.dimensions()
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.shape().check(x, y)?;
        in_pool(self.is_wide(), || {
            self.run(x, |time, state| self.operator(time).apply(state, &mut y[self.rows(time)]))
        })
    }

    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        self.shape().check_many(xs, ys.view())?;
        let threads = self.work().saturating_mul(xs.cols()) > WORTH_A_THREAD;
        let width = if self.model_error.is_some() { 1 } else { self.model.block_size() };
        let blocks = spread(
            xs.blocks(width).zip(ys.blocks_mut(width)).collect(),
            threads,
            |(xs, mut ys)| {
                if width > 1 {
                    return self.run_block(xs, ys);
                }
                Ok(vec![
                    self.apply(xs.as_slice(), ys.as_mut_slice())
                        .and_then(|()| finite_run(ys.as_slice())),
                ])
            },
        );
        Failures::from_outcomes(
            blocks.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten(),
        )
    }

    fn resolution(&self) -> f64 {
        self.operators.first().map_or(0.0, H::resolution).max(self.model.resolution())
    }

    fn work(&self) -> usize {
        let end =
            self.schedule.times()[..self.length].last().map_or(self.schedule.start(), |&end| end);
        self.model.work(self.schedule.start(), end).saturating_add(4 * self.offsets[self.length])
    }
}

impl<T, M, H> Growable for Window<T, M, H> {
    fn stages(&self) -> usize {
        self.length
    }

    fn shortened(&self, stages: usize) -> Self {
        Self { length: stages.min(self.length), ..self.clone() }
    }
}
