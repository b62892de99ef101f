//! Finds and opens the members of a `field` case's prior.

use crate::case::file::Section;
use std::path::PathBuf;
use varda_core::Result;
use varda_core::internal::require;
use varda_io::{Fields, Members};

/// The files of `prior.file`, where a `*` in a name stands for any text.
pub fn member_files(prior: &Section) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in prior.need("file", Section::paths)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let Some((head, tail)) = name.split_once('*') else {
            files.push(path);
            continue;
        };
        let entries = std::fs::read_dir(path.with_file_name("."))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        let mut found: Vec<String> = entries
            .filter(|name| name.strip_prefix(head).is_some_and(|rest| rest.ends_with(tail)))
            .collect();
        if found.is_empty() {
            return prior.refuse(
                "file",
                &format!("no file matches {}", path.display()),
                "Check the path.",
            );
        }
        // Member 10 comes after member 9.
        found.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        files.extend(found.iter().map(|name| path.with_file_name(name)));
    }
    Ok(files)
}

/// Indices from a text such as "1-10, 12".
fn member_list(text: &str, count: usize) -> Option<Vec<usize>> {
    let number =
        |text: &str| text.trim().parse().ok().filter(|number| (1..=count).contains(number));
    let range = |part: &str| {
        part.split_once('-')
            .or(Some((part, part)))
            .and_then(|(first, last)| Some(number(first)? - 1..number(last)?))
            .filter(|range| !range.is_empty())
    };
    Some(
        text.split(',')
            .map(range)
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect::<indexmap::IndexSet<_>>()
            .into_iter()
            .collect(),
    )
}

pub fn open(prior: &Section, files: &[PathBuf], variables: &[&str]) -> Result<Fields> {
    let source = match (files, prior.text("member_dimension")?) {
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
    if let Some(text) = prior.text("members")? {
        let remedy =
            format!("Write them like \"1-10, 12\", with numbers from 1 to {}.", fields.members());
        let Some(indices) = member_list(text, fields.members()) else {
            return prior.refuse(
                "members",
                &format!("the members \"{text}\" cannot be chosen"),
                &remedy,
            );
        };
        fields = fields.with_members(&indices)?;
    }
    if fields.members() > 5000 {
        return prior.refuse(
            "members",
            &format!("there are {} members, and the limit is 5000", fields.members()),
            "Choose some with `members`.",
        );
    }
    prior
        .at("members", require::at_least("the number of members", fields.members(), 2))
        .map(|()| fields)
}
