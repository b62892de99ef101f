//! Finds and opens the members of a `field` case's prior.

use crate::methods::MOST_MEMBERS;
use crate::read::Section;
use indexmap::IndexSet;
use std::path::{Path, PathBuf};
use varda_core::Result;
use varda_core::internal::require;
use varda_io::{Fields, Members};

/// Which members `[prior]` asks for.
pub struct Choice<'a> {
    /// A `*` in a file's name stands for any text.
    patterns: Option<Vec<&'a str>>,
    dimension: Option<&'a str>,
    /// A list such as "1-10, 12".
    numbers: Option<&'a str>,
}

impl<'a> Choice<'a> {
    pub fn read(prior: &Section<'a>) -> Result<Self> {
        Ok(Self {
            patterns: prior.texts("file")?.filter(|patterns| !patterns.is_empty()),
            dimension: prior.text("member_dimension")?,
            numbers: prior.text("members")?,
        })
    }

    pub fn files(&self, prior: &Section) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for pattern in prior.required("file", self.patterns.as_ref())? {
            let pattern = prior.resolve(pattern);
            let found = matches(&pattern);
            if found.is_empty() {
                let cause = format!("no file matches {}", pattern.display());
                return prior.refuse("file", &cause, "Check the path.");
            }
            files.extend(found);
        }
        Ok(files)
    }

    pub fn open(&self, prior: &Section, files: &[PathBuf], variables: &[&str]) -> Result<Fields> {
        let source = match (files, self.dimension) {
            ([file], Some(name)) => Members::Dimension(file.clone(), name.into()),
            ([_, _, ..], None) => Members::Files(files.to_vec()),
            _ => {
                return prior.refuse(
                    "file",
                    "it is not clear where the members are",
                    "Give one file and its `member_dimension`, or a file for each member.",
                );
            }
        };
        let mut fields = prior.at("file", Fields::open(source, variables))?;

        if let Some(text) = self.numbers {
            let count = fields.members();
            let Some(indices) = parse_numbers(text, count) else {
                return prior.refuse(
                    "members",
                    &format!("the members \"{text}\" cannot be chosen"),
                    &format!("Write them like \"1-10, 12\", with numbers from 1 to {count}."),
                );
            };
            fields = fields.with_members(&indices)?;
        }

        let count = fields.members();
        if count > MOST_MEMBERS {
            let cause = format!("there are {count} members, and the limit is {MOST_MEMBERS}");
            return prior.refuse("members", &cause, "Choose some with `members`.");
        }
        prior.at("members", require::at_least("the number of members", count, 2))?;
        Ok(fields)
    }
}

/// The files that fit a pattern, with member 10 after member 9. A plain name fits itself.
fn matches(pattern: &Path) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().to_string_lossy();
    let Some((head, tail)) = name.split_once('*') else { return vec![pattern.into()] };
    let Ok(entries) = std::fs::read_dir(pattern.with_file_name(".")) else { return Vec::new() };

    let mut names: Vec<String> =
        entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.retain(|name| name.strip_prefix(head).is_some_and(|rest| rest.ends_with(tail)));
    names.sort_by(|a, b| a.len().cmp(&b.len()).then(a.cmp(b)));
    names.iter().map(|name| pattern.with_file_name(name)).collect()
}

/// Indices from 0, each once, for a list of numbers and ranges from 1.
fn parse_numbers(text: &str, count: usize) -> Option<Vec<usize>> {
    let number =
        |text: &str| text.trim().parse().ok().filter(|number| (1..=count).contains(number));
    let mut indices = IndexSet::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = number(first)? - 1..number(last)?;
        if range.is_empty() {
            return None;
        }
        indices.extend(range);
    }
    Some(indices.into_iter().collect())
}
