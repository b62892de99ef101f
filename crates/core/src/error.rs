use std::fmt;
use std::path::Path;

/// The result of anything in varda that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// What sort of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument, a setting or a file's contents cannot be used.
    Input,
    /// One run of a model failed. Solvers drop that member or step back, and go on.
    Run,
    /// The computation broke down: a filter diverged, or too many runs failed.
    Numerical,
    /// A file could not be read or written.
    Io,
    /// The user asked to stop.
    Interrupted,
}

/// A cause, where it lies, and what to do about it.
#[derive(Clone, PartialEq, Eq)]
pub struct Error {
    /// Boxed, so that a `Result` stays as small as a pointer.
    parts: Box<Parts>,
}

#[derive(Clone, PartialEq, Eq)]
struct Parts {
    kind: ErrorKind,
    cause: String,
    place: Option<String>,
    remedy: String,
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        let parts = Parts { kind, cause: cause.into(), place: None, remedy: remedy.into() };
        Self { parts: Box::new(parts) }
    }

    /// Bad input.
    pub fn input(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, cause, remedy)
    }

    /// One failed model run. Return this from an operator to have the solver carry on without that
    /// run.
    pub fn run(cause: impl Into<String>) -> Self {
        Self::new(
            ErrorKind::Run,
            cause,
            "Start from values at which the model runs, or bound the unknowns.",
        )
    }

    /// A breakdown of the computation.
    pub fn numerical(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Numerical, cause, remedy)
    }

    /// A failure to `action` ("read", "write") the file at `path`.
    pub fn io(action: &str, path: &Path, error: &std::io::Error) -> Self {
        let remedy = match error.kind() {
            std::io::ErrorKind::NotFound => "Check the path.",
            std::io::ErrorKind::StorageFull => "Free some space on the disk.",
            _ => "Check the path and its permissions.",
        };
        Self::new(ErrorKind::Io, format!("cannot {action} {}: {error}", path.display()), remedy)
    }

    /// Names the place, unless the error has one already.
    #[must_use]
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.parts.place.get_or_insert_with(|| place.to_string());
        self
    }

    /// What sort of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.parts.kind
    }

    /// What went wrong.
    pub fn cause(&self) -> &str {
        &self.parts.cause
    }

    /// What to do about it.
    pub fn remedy(&self) -> &str {
        &self.parts.remedy
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.parts.cause)?;
        if let Some(place) = &self.parts.place {
            write!(f, "\n  --> {place}")?;
        }
        for line in self.parts.remedy.lines() {
            write!(f, "\n  {line}")?;
        }
        Ok(())
    }
}

/// As `Display`, so that `?` in `main` prints something readable.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
