//! Another program as an operator.

use crate::folder::{self, Contents, inside};
use crate::record::{self, Outcome, Record};
use crate::{process, template::Template};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use varda_core::internal::{finite_run, require, vector};
use varda_core::{Error, ErrorKind, Failures, MatrixMut, MatrixRef, Operator, Real, Result, Shape};

type Reader = dyn Fn(&Path, &mut [f64]) -> Result<()> + Send + Sync;

/// Another program as an [`Operator`].
///
/// Each run has a folder of its own, with copies of the files, the templates filled in, and
/// `parameters.json`. No shell sees any word. A run fails if the program exits with an error,
/// passes its time limit, or leaves output that cannot be read or is not finite. The folder of a
/// failed run is kept as `failed-…`, and the others are removed.
pub struct Program {
    words: Vec<String>,
    names: Vec<String>,
    outputs: usize,
    read: Box<Reader>,
    folder: PathBuf,
    contents: Contents,
    timeout: Option<Duration>,
    retries: usize,
    parallel: usize,
    resolution: f64,
    record: Option<Record>,
    stop: Arc<AtomicBool>,
}

varda_core::opaque_debug!(Program);

/// Numbers the runs of this process.
static STARTED: AtomicUsize = AtomicUsize::new(0);

impl Program {
    /// `words` are the program and its arguments, and `names` the names of its inputs. The runs'
    /// folders go under `folder`. After a run, `read(its folder, y)` writes the `outputs` values;
    /// any error from it fails that run.
    pub fn new(
        words: &[impl AsRef<str>],
        names: &[impl AsRef<str>],
        outputs: usize,
        folder: &Path,
        read: impl Fn(&Path, &mut [f64]) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Self> {
        require::at_least("the number of words in the command", words.len(), 1)?;
        Ok(Self {
            words: words.iter().map(|word| word.as_ref().into()).collect(),
            names: names.iter().map(|name| name.as_ref().into()).collect(),
            outputs,
            read: Box::new(read),
            folder: std::path::absolute(folder)
                .map_err(|error| Error::io("find", folder, &error))?,
            contents: Contents::default(),
            timeout: None,
            retries: 0,
            parallel: std::thread::available_parallelism().map_or(1, usize::from),
            resolution: 1e-5,
            record: None,
            stop: Arc::default(),
        })
    }

    /// Copies the file or folder `source` into each run's folder, as `name`.
    pub fn with_file(mut self, name: impl AsRef<Path>, source: &Path) -> Result<Self> {
        let whole = source.canonicalize().map_err(|error| Error::io("read", source, &error))?;
        if self.folder.starts_with(&whole) {
            return Err(Error::input(
                format!("the runs' own folder lies inside {}", source.display()),
                "Name the files one by one, or put the runs elsewhere.",
            ));
        }
        self.contents.copies.push((inside(name.as_ref())?, whole));
        Ok(self)
    }

    /// Writes `template` into each run's folder as `name`, with its placeholders filled in.
    ///
    /// `{{k}}` gives every digit of k, and `{{k:12}}` as many as fit 12 characters. `{{k:12.6f}}`
    /// and `{{k:14.6e}}` give 6 digits after the point. A value that does not fit its width fails
    /// the run.
    pub fn with_template(mut self, name: impl AsRef<Path>, template: &[u8]) -> Result<Self> {
        let name = inside(name.as_ref())?;
        self.contents.templates.push((name, Template::parse(template, &self.names)?));
        Ok(self)
    }

    /// Puts words such as `srun -n1` before the command.
    #[must_use]
    pub fn with_launcher(mut self, words: &[impl AsRef<str>]) -> Self {
        self.words.splice(..0, words.iter().map(|word| word.as_ref().into()));
        self
    }

    /// Ends a run, with its whole process group, after this long.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Tries a failed run this many more times. The default is 0.
    #[must_use]
    pub fn with_retries(self, retries: usize) -> Self {
        Self { retries, ..self }
    }

    /// Runs at most this many at once. The default is the number of cores.
    #[must_use]
    pub fn with_parallel_runs(self, parallel: usize) -> Self {
        Self { parallel: parallel.max(1), ..self }
    }

    /// Says how many digits of the output are right, which sets the solvers' spread. The default
    /// suits 5 or 6.
    #[must_use]
    pub fn with_digits(self, digits: usize) -> Self {
        Self { resolution: 10f64.powi(1 - digits.clamp(3, 16) as i32), ..self }
    }

    /// Records each run as it ends, and repeats none that the record has.
    #[must_use]
    pub fn with_record(self, record: Record) -> Self {
        Self { record: Some(record), ..self }
    }

    /// Once `stop` is set, as by a Ctrl-C handler, runs are ended and give an error of the kind
    /// `Interrupted`.
    #[must_use]
    pub fn with_interrupt(self, stop: Arc<AtomicBool>) -> Self {
        Self { stop, ..self }
    }

    /// Runs the program at `x` in `folder`, and reads its outputs.
    fn run_in(&self, folder: &Path, x: &[f64]) -> Result<Vec<f64>> {
        self.contents.lay_out(folder, &self.names, x)?;
        process::run(&self.words, folder, self.timeout, &self.stop)?;

        let mut y = vec![f64::NAN; self.outputs];
        if let Err(error) = (self.read)(folder, &mut y) {
            // The folder is about to be renamed, so its files go by their own names.
            let cause = format!("its output is of no use: {error}");
            return Err(Error::run(cause.replace(&format!("{}/", folder.display()), "")));
        }
        finite_run(&y)?;
        Ok(y)
    }

    /// One try at a run. A run that fails is an outcome, and any other trouble is an error.
    fn attempt(&self, key: &str, x: &[f64]) -> Result<Outcome> {
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let running = self.folder.join(format!("running-{}-{number}-{key}", std::process::id()));

        match self.run_in(&running, x) {
            Err(failure) if failure.kind() == ErrorKind::Run => {
                let kept = self.folder.join(format!("failed-{key}"));
                folder::keep_failed(&running, &kept, &self.folder)?;
                Ok(Err(format!(
                    "{}{}\n  The run's files are in {}",
                    failure.cause(),
                    process::last_words(&kept),
                    kept.display()
                )))
            }
            outputs => {
                // A folder that cannot be removed costs only space.
                let _ = std::fs::remove_dir_all(&running);
                Ok(Ok(outputs?))
            }
        }
    }

    /// The outcome at `x`: from the record if it is there, and else from as many tries as allowed.
    fn run(&self, x: &[f64]) -> Result<Outcome> {
        if self.stop.load(Ordering::Relaxed) {
            return Err(process::interrupted());
        }
        let key = record::key(x);
        if let Some(record) = &self.record
            && let Some(outcome) = record.get(&key)
        {
            return Ok(outcome);
        }

        let mut outcome = self.attempt(&key, x)?;
        for _ in 0..self.retries {
            if outcome.is_ok() {
                break;
            }
            outcome = self.attempt(&key, x)?;
        }

        if let Some(record) = &self.record {
            record.add(&key, &outcome)?;
        }
        Ok(outcome)
    }
}

impl<T: Real> Operator<T> for Program {
    fn shape(&self) -> Shape {
        Shape::new(self.names.len(), self.outputs)
    }

    fn apply(&self, x: &[T], y: &mut [T]) -> Result<()> {
        Operator::<T>::shape(self).check(x, y)?;
        finite_run(x)?;
        let values = self.run(&vector::cast(x))?.map_err(Error::run)?;
        require::length("a recorded run", values.len(), y.len())?;
        y.copy_from_slice(&vector::cast(&values));
        finite_run(y)
    }

    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        Operator::<T>::shape(self).check_many(xs, ys.view())?;
        let mut outcomes = vec![Ok(()); xs.cols()];
        let runs: Vec<_> = xs.columns().zip(ys.columns_mut()).zip(&mut outcomes).collect();
        let queue = Mutex::new(runs.into_iter());
        let next = || queue.lock().ok()?.next();

        let work = || {
            while let Some(((x, y), outcome)) = next() {
                *outcome = self.apply(x, y);
                // Anything worse than a failed run empties the queue, so that no more runs start.
                if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Run) {
                    while next().is_some() {}
                }
            }
        };
        // These threads only wait for processes, so there may be more of them than cores.
        std::thread::scope(|scope| {
            for _ in 0..self.parallel.min(xs.cols()) {
                scope.spawn(work);
            }
        });

        drop(queue);
        Failures::from_outcomes(outcomes)
    }

    fn resolution(&self) -> f64 {
        self.resolution
    }
}
