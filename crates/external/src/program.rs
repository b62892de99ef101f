use crate::record::{self, Outcome, Record};
use crate::{process, template::Template};
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use varda_core::internal::{finite_run, require, vector};
use varda_core::{Error, ErrorKind, Failures, MatrixMut, MatrixRef, Operator, Real, Result, Shape};

type Reader = dyn Fn(&Path, &mut [f64]) -> Result<()> + Send + Sync;

/// Another program as an [`Operator`].
///
/// Each run has a folder of its own, with copies of the files, the templates filled in, and `parameters.json`. No shell
/// sees any word. A run fails if the program exits with an error, passes its time limit, or leaves output that cannot
/// be read or is not finite. The folder of a failed run is kept as `failed-…`, and the others are removed.
pub struct Program {
    words: Vec<String>,
    names: Vec<String>,
    outputs: usize,
    read: Box<Reader>,
    folder: PathBuf,
    files: Vec<(PathBuf, PathBuf)>,
    templates: Vec<(PathBuf, Template)>,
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

/// A name that stays inside a run's folder.
fn inside(name: &Path) -> Result<PathBuf> {
    if name.file_name().is_some()
        && name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
    {
        return Ok(name.into());
    }
    Err(Error::input(
        format!("\"{}\" does not lie inside a run's folder", name.display()),
        "Give a relative name without \"..\".",
    ))
}

fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    if from.is_dir() {
        fs::create_dir_all(to)?;
        return fs::read_dir(from)?.try_for_each(|entry| {
            entry.and_then(|entry| copy(&entry.path(), &to.join(entry.file_name())))
        });
    }
    to.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::copy(from, to)).map(drop)
}

impl Program {
    /// `words` are the program and its arguments, and `names` the names of its inputs. The runs' folders go under
    /// `folder`. After a run, `read(its folder, y)` writes the `outputs` values; any error from it fails that run.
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
            files: Vec::new(),
            templates: Vec::new(),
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
        self.files.push((inside(name.as_ref())?, whole));
        Ok(self)
    }

    /// Writes `template` into each run's folder as `name`, with its placeholders filled in.
    ///
    /// `{{k}}` gives every digit of k, and `{{k:12}}` as many as fit 12 characters. `{{k:12.6f}}` and `{{k:14.6e}}` give
    /// 6 digits after the point. A value that does not fit its width fails the run.
    pub fn with_template(mut self, name: impl AsRef<Path>, template: &[u8]) -> Result<Self> {
        self.templates.push((inside(name.as_ref())?, Template::parse(template, &self.names)?));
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

    /// Says how many digits of the output are right, which sets the solvers' spread. The default suits 5 or 6.
    #[must_use]
    pub fn with_digits(self, digits: usize) -> Self {
        Self { resolution: 10f64.powi(1 - digits.clamp(3, 16) as i32), ..self }
    }

    /// Records each run as it ends, and repeats none that the record has.
    #[must_use]
    pub fn with_record(self, record: Record) -> Self {
        Self { record: Some(record), ..self }
    }

    /// Once `stop` is set, as by a Ctrl-C handler, runs are ended and give an error of the kind `Interrupted`.
    #[must_use]
    pub fn with_interrupt(self, stop: Arc<AtomicBool>) -> Self {
        Self { stop, ..self }
    }

    fn prepare(&self, folder: &Path, x: &[f64]) -> Result<()> {
        let write = |name: &Path, bytes: &[u8]| {
            let path = folder.join(name);
            path.parent()
                .map_or(Ok(()), fs::create_dir_all)
                .and_then(|()| fs::write(&path, bytes))
                .map_err(|error| Error::io("write", &path, &error))
        };
        let escaped = |name: &str| -> String {
            name.chars()
                .map(|c| {
                    if c < ' ' || c == '"' || c == '\\' {
                        format!("\\u{:04x}", u32::from(c))
                    } else {
                        c.into()
                    }
                })
                .collect()
        };
        let entries: Vec<String> = self
            .names
            .iter()
            .zip(x)
            .map(|(name, value)| format!("  \"{}\": {value:?}", escaped(name)))
            .collect();
        write("parameters.json".as_ref(), format!("{{\n{}\n}}\n", entries.join(",\n")).as_bytes())?;
        for (name, source) in &self.files {
            copy(source, &folder.join(name)).map_err(|error| Error::io("copy", source, &error))?;
        }
        self.templates.iter().try_for_each(|(name, template)| write(name, &template.fill(x)?))
    }

    fn attempt(&self, key: &str, x: &[f64]) -> Result<Outcome> {
        let folder = self.folder.join(format!(
            "running-{}-{}-{key}",
            std::process::id(),
            STARTED.fetch_add(1, Ordering::Relaxed)
        ));
        let mut y = vec![f64::NAN; self.outputs];
        let ran = self
            .prepare(&folder, x)
            .and_then(|()| process::run(&self.words, &folder, self.timeout, &self.stop))
            .and_then(|()| {
                let name = format!("{}/", folder.display());
                let unreadable = |error: Error| {
                    Error::run(format!("its output is of no use: {error}").replace(&name, ""))
                };
                (self.read)(&folder, &mut y).map_err(unreadable).and_then(|()| finite_run(&y))
            });
        let reason = match ran {
            Err(error) if error.kind() == ErrorKind::Run => error,
            other => {
                // A folder that cannot be removed costs only space.
                let _ = fs::remove_dir_all(&folder);
                return other.map(|()| Ok(y));
            }
        };
        // A run that met a full disk says nothing of its inputs, and must not be recorded as failed.
        let (probe, kept) = (folder.join(".space"), self.folder.join(format!("failed-{key}")));
        fs::write(&probe, [0; 1 << 16])
            .and_then(|()| fs::remove_file(&probe))
            .map_err(|error| Error::io("write in", &self.folder, &error))?;
        let _ = fs::remove_dir_all(&kept);
        fs::rename(&folder, &kept).map_err(|error| Error::io("write", &kept, &error))?;
        Ok(Err(format!(
            "{}{}\n  The run's files are in {}",
            reason.cause(),
            process::last_words(&kept),
            kept.display()
        )))
    }

    fn run(&self, x: &[f64]) -> Result<Outcome> {
        let key = record::key(x);
        if self.stop.load(Ordering::Relaxed) {
            return Err(process::interrupted());
        }
        if let Some(outcome) = self.record.as_ref().and_then(|record| record.get(&key)) {
            return Ok(outcome);
        }
        let mut outcome = self.attempt(&key, x)?;
        for _ in 0..self.retries {
            if outcome.is_err() {
                outcome = self.attempt(&key, x)?;
            }
        }
        self.record.as_ref().map_or(Ok(()), |record| record.add(&key, &outcome)).map(|()| outcome)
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
        y.iter_mut().zip(values).for_each(|(y, value)| *y = T::of(value));
        finite_run(y)
    }

    fn apply_many(&self, xs: MatrixRef<T>, mut ys: MatrixMut<T>) -> Result<Failures> {
        Operator::<T>::shape(self).check_many(xs, ys.view())?;
        let mut outcomes = vec![Ok(()); xs.cols()];
        // These threads only wait for processes, so there may be more of them than cores.
        let queue = std::sync::Mutex::new(
            xs.columns().zip(ys.columns_mut()).zip(&mut outcomes).collect::<Vec<_>>().into_iter(),
        );
        let next = || queue.lock().ok()?.next();
        std::thread::scope(|scope| {
            for _ in 0..self.parallel.min(xs.cols()) {
                scope.spawn(|| {
                    while let Some(((x, y), outcome)) = next() {
                        *outcome = self.apply(x, y);
                        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Run) {
                            while next().is_some() {}
                        }
                    }
                });
            }
        });
        drop(queue);
        Failures::from_outcomes(outcomes)
    }

    fn resolution(&self) -> f64 {
        self.resolution
    }
}
