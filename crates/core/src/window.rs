use crate::failures::finite_run;
use crate::internal::{WORTH_A_THREAD, in_pool, require, spread};
use crate::model_error::ModelError;
use crate::{
    Covariance, Failures, Growable, Matrix, MatrixMut, MatrixRef, Model, Operator, Real, Result,
    Schedule, Shape,
};
use std::ops::Range;
use std::sync::Arc;

/// A model, observed over time, as one [`Operator`]: from the initial state to all the observations
/// in time order.
///
/// It is [`Differentiable`](crate::Differentiable) if the model has an adjoint and the observation
/// operators do.
pub struct Window<T, M, H> {
    pub(crate) model: Arc<M>,
    pub(crate) schedule: Arc<Schedule>,
    /// One for each time, or a single one for all.
    operators: Arc<[H]>,
    /// Where each time's observations begin, and at the end their total.
    offsets: Arc<[usize]>,
    /// How many of the times are in use.
    pub(crate) length: usize,
    pub(crate) model_error: Option<Arc<ModelError<T>>>,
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

    /// One observation operator for each time. Their numbers of outputs may differ, and may be
    /// zero.
    pub fn per_time(model: M, schedule: Schedule, operators: Vec<H>) -> Result<Self> {
        require::length(
            "the list of observation operators",
            operators.len(),
            schedule.times().len(),
        )?;
        Self::build(model, schedule, operators)
    }

    fn build(model: M, schedule: Schedule, operators: Vec<H>) -> Result<Self> {
        let length = schedule.times().len();
        let mut offsets = vec![0];
        for (index, operator) in operators.iter().cycle().take(length).enumerate() {
            require::length(
                "the observation operator's input",
                operator.shape().inputs,
                model.size(),
            )?;
            offsets.push(offsets[index] + operator.shape().outputs);
        }

        Ok(Self {
            model: model.into(),
            schedule: schedule.into(),
            operators: operators.into(),
            offsets: offsets.into(),
            length,
            model_error: None,
            memory_limit: 512 << 20,
        })
    }

    /// Lets the model be wrong: the weak constraint. `covariance` is that of the error that builds
    /// up in unit time.
    ///
    /// The inputs become the initial state and then, for each time, `rank` values w, whose prior is
    /// standard normal. On reaching that time, the state gains √Δt·S·w.
    pub fn with_model_error(self, covariance: impl Covariance<T> + 'static) -> Result<Self> {
        require::length("the model error's covariance", covariance.size(), self.model.size())?;
        let covariance: Arc<dyn Covariance<T>> = Arc::new(covariance);
        let mut error = ModelError::new(self.model.size());
        for (from, to) in self.schedule.legs() {
            error.push(covariance.clone(), (to - from).sqrt())?;
        }
        Ok(Self { model_error: Some(Arc::new(error)), ..self })
    }

    /// The weak constraint with an error that varies in time: x_k = M(x_{k−1}) + v_k, where v_k has
    /// the covariance Q_k.
    ///
    /// `covariances` has one Q_k for each observation time. It is that of the whole error since the
    /// time before, and is not multiplied by Δt. Their kinds and ranks may differ, and a
    /// [`Diagonal`](crate::Diagonal) of zeros says that the model is right up to that time.
    ///
    /// The inputs become the initial state and then, for each time, as many values w_k as Q_k's
    /// rank. Their prior is standard normal, and v_k = Q_k^½·w_k.
    pub fn with_model_error_per_time(
        self,
        covariances: Vec<Box<dyn Covariance<T>>>,
    ) -> Result<Self> {
        let times = self.schedule.times().len();
        require::length("the list of the model error's covariances", covariances.len(), times)?;
        let mut error = ModelError::new(self.model.size());
        for (time, covariance) in covariances.into_iter().enumerate() {
            error
                .push(covariance.into(), 1.0)
                .map_err(|error| error.at(format!("observation time {time}")))?;
        }
        Ok(Self { model_error: Some(Arc::new(error)), ..self })
    }

    /// The most memory, in bytes, that the adjoint may keep of a run: 512 MiB by default. A longer
    /// run keeps checkpoints and repeats the steps between them, at the cost of one more forward
    /// run.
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

    /// Whether a model that states its work has a state so large that it may share each step among
    /// threads.
    pub(crate) fn is_wide(&self) -> bool {
        self.model.size() > 3000 && (5 * WORTH_A_THREAD..usize::MAX).contains(&self.work())
    }

    /// The initial state, and then each time's values w.
    fn inputs(&self) -> usize {
        self.model_error.as_ref().map_or(self.model.size(), |error| error.inputs())
    }

    /// The observation times that are in use.
    fn times(&self) -> &[f64] {
        &self.schedule.times()[..self.length]
    }

    /// Adds to `state` any model error that the inputs `x` hold for `time`.
    pub(crate) fn add_model_error(&self, time: usize, x: &[T], state: &mut [T]) {
        if let Some(error) = &self.model_error {
            error.add(time, x, state);
        }
    }

    /// Runs the model from the inputs `x`, and shows `visit` the state at each time.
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
        let mut states = xs.to_matrix();
        let mut outcomes = vec![Ok(()); xs.cols()];
        let mut observe = |time: usize, states: MatrixRef<T>| {
            for (member, outcome) in outcomes.iter_mut().enumerate() {
                if outcome.is_ok() {
                    let state = states.column(member);
                    let y = &mut ys.column_mut(member)[self.rows(time)];
                    *outcome = self.operator(time).apply(state, y).and_then(|()| finite_run(y));
                }
            }
        };
        self.model.advance_block(
            states.view_mut(),
            self.schedule.start(),
            self.times(),
            &mut observe,
        )?;

        // A member may have blown up where it is not observed.
        for (outcome, last_state) in outcomes.iter_mut().zip(states.columns()) {
            if let Err(error) = finite_run(last_state) {
                *outcome = Err(error);
            }
        }
        Ok(outcomes)
    }

    /// One member, which fails if an output is not finite.
    fn run_member(&self, x: &[T], y: &mut [T]) -> Result<()> {
        self.apply(x, y)?;
        finite_run(y)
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
        // A block runs through the whole window at once, with no place to add a model error.
        let width = if self.model_error.is_some() { 1 } else { self.model.block_size() };
        let blocks = xs.blocks(width).zip(ys.blocks_mut(width)).collect();
        let by_block = spread(blocks, threads, |(xs, mut ys)| {
            if width > 1 {
                self.run_block(xs, ys)
            } else {
                Ok(vec![self.run_member(xs.as_slice(), ys.as_mut_slice())])
            }
        });

        let mut outcomes = Vec::with_capacity(xs.cols());
        for block in by_block {
            outcomes.extend(block?);
        }
        Failures::from_outcomes(outcomes)
    }

    fn resolution(&self) -> f64 {
        self.operators.first().map_or(0.0, H::resolution).max(self.model.resolution())
    }

    fn work(&self) -> usize {
        let start = self.schedule.start();
        let end = self.times().last().copied().unwrap_or(start);
        self.model.work(start, end).saturating_add(4 * self.offsets[self.length])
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
