//! Reads a band of an ensemble's rows, whatever the order of the dimensions in its files.

use super::fields::{Fields, Members, Variable};
use super::grid::Grid;
use super::source::{Source, sizes};
use netcdf_reader::NcVariable;
use std::ops::Range;
use std::path::Path;
use varda_core::internal::require;
use varda_core::{Error, Matrix, Result};

/// One member's band of one variable, as a block in the file's own order of dimensions.
#[derive(Default)]
struct Block {
    ranges: Vec<Range<usize>>,
    /// How far apart neighbouring levels lie among the block's values.
    level_stride: usize,
    row_stride: usize,
    column_stride: usize,
}

impl Fields {
    /// Reads a band of the grid's rows, a member a column.
    pub fn read(&self, rows: Range<usize>) -> Result<Matrix<f64>> {
        let size = self.band(&rows)?;
        let mut values = Vec::new();
        if size == 0 {
            return Matrix::from_vec(values, size, self.members());
        }
        if values.try_reserve_exact(size.saturating_mul(self.members())).is_err() {
            return Err(Error::input(
                format!("{} members of {size} values do not fit in memory", self.members()),
                "Use fewer members, or share the field among MPI ranks.",
            ));
        }

        // Members that share a file open it once.
        let mut last: Option<Source> = None;
        for &member in &self.chosen {
            let path = self.path_of(member)?;
            let file = match last {
                Some(file) if file.path == path => file,
                _ => Source::open(path)?,
            };
            for variable in &self.variables {
                self.append_band(&file, variable, member, &rows, &mut values)?;
            }
            last = Some(file);
        }
        Matrix::from_vec(values, size, self.members())
    }

    fn path_of(&self, member: usize) -> Result<&Path> {
        match &self.source {
            Members::Dimension(path, _) => Ok(path),
            Members::Files(paths) if member < paths.len() => Ok(&paths[member]),
            Members::Files(_) => {
                Err(Error::input("these fields have no files to read", "Use `Fields::open`."))
            }
        }
    }

    /// Adds one member's band of one variable to `values`, level by level and row by row.
    fn append_band(
        &self,
        file: &Source,
        variable: &Variable,
        member: usize,
        rows: &Range<usize>,
        values: &mut Vec<f64>,
    ) -> Result<()> {
        let stored = file.variable(&variable.name)?;
        // A member's own file may have other names for the grid's dimensions.
        let grid = match self.source {
            Members::Files(_) => &Grid::of(file, stored)?,
            Members::Dimension(..) => &self.grid,
        };
        let block = self.block(stored, grid, member, rows);
        let found = file.read(stored, &block.ranges)?;
        let expected = variable.planes() * rows.len() * self.cols();
        require::length("a member's field", found.len(), expected)?;

        for level in 0..variable.planes() {
            for row in 0..rows.len() {
                let start = level * block.level_stride + row * block.row_stride;
                values.extend((0..self.cols()).map(|col| found[start + col * block.column_stride]));
            }
        }
        Ok(())
    }

    fn block(&self, stored: &NcVariable, grid: &Grid, member: usize, rows: &Range<usize>) -> Block {
        let mut block = Block::default();
        // The last dimension runs fastest.
        let mut stride = 1;
        for (dimension, size) in stored.dimensions.iter().zip(sizes(stored)).rev() {
            let mut range = 0..size;
            if self.source.dimension() == Some(&dimension.name) {
                range = member..member + 1;
            } else if dimension.name == grid.y.name {
                range = rows.clone();
                block.row_stride = stride;
            } else if dimension.name == grid.x.name {
                block.column_stride = stride;
            } else if size > 1 {
                block.level_stride = stride;
            }
            stride *= range.len();
            block.ranges.insert(0, range);
        }
        block
    }
}
