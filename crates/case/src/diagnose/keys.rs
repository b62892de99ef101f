//! Keys that have no effect.

use crate::Warning;
use crate::read::Section;
use varda_core::Result;

/// A warning for each key that no reader used. Call it when all is read.
pub fn idle_keys(root: &Section, kind: &str, method: &str) -> Result<Vec<Warning>> {
    let mut warnings = Vec::new();
    for key in root.idle_keys()? {
        let why = match key.reason {
            Some(reason) => format!(": {reason}"),
            None => format!(" with the kind {kind} and the method {method}"),
        };
        warnings.push(Warning::new("unused_key", format!("`{}` has no effect{why}.", key.name)));
    }
    Ok(warnings)
}
