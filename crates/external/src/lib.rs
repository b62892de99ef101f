#![doc = include_str!("../README.md")]

mod cluster;
mod distributed;
mod folder;
mod process;
mod program;
mod record;
mod template;

pub use varda_core;

pub use cluster::Cluster;
pub use distributed::Distributed;
pub use program::Program;
pub use record::Record;
