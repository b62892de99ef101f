//! An ensemble of gridded variables: where it lies, and its shape.

use super::grid::{Attributes, Coordinate, Dimension, Grid, attributes, dimensions};
use super::source::Source;
use netcdf_reader::NcVariable;
use std::ops::Range;
use std::path::PathBuf;
use varda_core::internal::{prose_list, require};
use varda_core::{Error, Result};

/// Where the members of an ensemble of fields are.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Members {
    /// One file each.
    Files(Vec<PathBuf>),
    /// In one file, along the dimension of this name.
    Dimension(PathBuf, String),
}

#[derive(Clone, Debug)]
pub(super) struct Variable {
    pub name: String,
    pub levels: Option<Coordinate>,
    pub attributes: Attributes,
}

impl Variable {
    /// Reads its description. `along` names the members' dimension, if they share the file.
    fn of(file: &Source, variable: &NcVariable, grid: &Grid, along: Option<&str>) -> Result<Self> {
        Ok(Self {
            name: variable.name.clone(),
            levels: levels(file, variable, grid, along)?,
            attributes: attributes(variable),
        })
    }

    /// The number of horizontal planes.
    pub fn planes(&self) -> usize {
        self.levels.as_ref().map_or(1, |levels| levels.values.len())
    }

    fn has_levels_of(&self, other: &Self) -> bool {
        match (&self.levels, &other.levels) {
            (Some(own), Some(others)) => own.matches(others),
            (None, None) => true,
            _ => false,
        }
    }
}

/// The dimension of `variable` that is neither horizontal nor the members'. Those of size 1 play no
/// part.
fn levels(
    file: &Source,
    variable: &NcVariable,
    grid: &Grid,
    along: Option<&str>,
) -> Result<Option<Coordinate>> {
    let names = dimensions(variable);
    let refusal = |problem: &str, remedy: &str| {
        let cause = format!("\"{}\" {problem}", variable.name);
        file.bad(&cause, &format!("Its dimensions are {}. {remedy}", prose_list(&names)))
    };
    if let Some(along) = along
        && (!names.iter().any(|name| name == along) || grid.has_dimension(along))
    {
        let problem = format!("has no members along \"{along}\"");
        return Err(refusal(&problem, "Name the members' own."));
    }

    let others = variable.dimensions.iter().filter(|other| {
        other.size > 1 && !grid.has_dimension(&other.name) && along != Some(&other.name)
    });
    match others.collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [level] => Coordinate::along(file, &level.name, level.size as usize).map(Some),
        _ => {
            let remedy = "Keep the members, the grid and at most one of levels.";
            Err(refusal("has too many dimensions", remedy))
        }
    }
}

impl Members {
    fn paths(&self) -> &[PathBuf] {
        match self {
            Self::Files(paths) => paths,
            Self::Dimension(path, _) => std::slice::from_ref(path),
        }
    }

    /// The members' dimension, if they share a file.
    pub(super) fn dimension(&self) -> Option<&str> {
        match self {
            Self::Files(_) => None,
            Self::Dimension(_, name) => Some(name),
        }
    }
}

/// An ensemble of gridded variables in NetCDF files (classic, 64-bit or NetCDF-4), on one
/// horizontal grid.
///
/// Any band of the grid's rows can be read and written alone. In memory a member is a column that
/// holds each variable in turn, level by level, and each level row by row. A missing value is NaN.
/// The files are only read.
#[derive(Clone, Debug)]
pub struct Fields {
    pub(super) source: Members,
    /// The members in use, by their index in the source.
    pub(super) chosen: Vec<usize>,
    pub(super) grid: Grid,
    pub(super) members: Coordinate,
    pub(super) variables: Vec<Variable>,
}

impl Fields {
    /// Reads the coordinates of `variables`, and checks that all members and variables share their
    /// grid.
    pub fn open(source: Members, variables: &[impl AsRef<str>]) -> Result<Self> {
        let paths = source.paths();
        let along = source.dimension();
        let fewest = paths.len().min(variables.len());
        require::at_least("the number of files and of variables", fewest, 1)?;

        // The first variable of the first file sets the grid, and that file sets the levels.
        let first = Source::open(&paths[0])?;
        let leading = first.variable(variables[0].as_ref())?;
        let grid = Grid::of(&first, leading)?;
        let mut known: Vec<Variable> = Vec::new();
        for path in paths {
            let file = Source::open(path)?;
            for (index, name) in variables.iter().map(AsRef::as_ref).enumerate() {
                let stored = file.variable(name)?;
                let own_grid = Grid::of(&file, stored)?;
                let variable = Variable::of(&file, stored, &own_grid, along)?;
                if known.len() == index {
                    known.push(variable.clone());
                }
                if !own_grid.matches(&grid) || !variable.has_levels_of(&known[index]) {
                    let cause = format!(
                        "\"{name}\" in {} is on another grid than \"{}\" in {}",
                        path.display(),
                        leading.name,
                        paths[0].display()
                    );
                    let remedy = "Regrid all members and variables to one grid.";
                    return Err(Error::input(cause, remedy));
                }
            }
        }

        let members = match leading.dimensions.iter().find(|own| along == Some(&own.name)) {
            Some(dimension) => Coordinate::along(&first, &dimension.name, dimension.size as usize)?,
            None => Coordinate::counting("member", paths.len()),
        };
        let chosen = (0..members.values.len()).collect();
        Ok(Self { source, chosen, grid, members, variables: known })
    }

    /// Variables with no levels on a rectangular grid in degrees, to be written. There is nothing
    /// to read.
    pub fn on_grid(
        longitudes: Vec<f64>,
        latitudes: Vec<f64>,
        variables: &[impl AsRef<str>],
        members: usize,
    ) -> Result<Self> {
        let smallest = longitudes.len().min(latitudes.len()).min(members);
        require::at_least("the size of each dimension", smallest, 1)?;

        let axis = |name: &str, units: &str, values| Coordinate {
            name: name.into(),
            dimensions: vec![name.into()],
            values,
            attributes: vec![("units".into(), units.into())],
        };
        let grid = Grid {
            x: Dimension::new("lon", longitudes.len()),
            y: Dimension::new("lat", latitudes.len()),
            longitude: axis("lon", "degrees_east", longitudes),
            latitude: axis("lat", "degrees_north", latitudes),
        };
        let flat =
            |name: &str| Variable { name: name.into(), levels: None, attributes: Vec::new() };
        Ok(Self {
            source: Members::Files(Vec::new()),
            chosen: (0..members).collect(),
            grid,
            members: Coordinate::counting("member", members),
            variables: variables.iter().map(|name| flat(name.as_ref())).collect(),
        })
    }

    /// Keeps only the members with these indices, from 0.
    pub fn with_members(mut self, indices: &[usize]) -> Result<Self> {
        if let Some(index) = indices.iter().find(|&&index| index >= self.chosen.len()) {
            return Err(Error::input(
                format!("there is no member number {}", index.saturating_add(1)),
                format!("There are {}.", self.chosen.len()),
            ));
        }
        self.members.values = indices.iter().map(|&index| self.members.values[index]).collect();
        self.chosen = indices.iter().map(|&index| self.chosen[index]).collect();
        Ok(self)
    }

    /// The number of members.
    pub fn members(&self) -> usize {
        self.chosen.len()
    }

    /// The number of rows of the grid.
    pub fn rows(&self) -> usize {
        self.grid.y.size
    }

    /// The number of columns of the grid.
    pub fn cols(&self) -> usize {
        self.grid.x.size
    }

    /// Whether every node has a longitude and a latitude of its own.
    pub fn is_curvilinear(&self) -> bool {
        self.grid.longitude.dimensions.len() == 2
    }

    /// The longitude of each column, or of each node.
    pub fn longitudes(&self) -> &[f64] {
        &self.grid.longitude.values
    }

    /// The latitude of each row, or of each node.
    pub fn latitudes(&self) -> &[f64] {
        &self.grid.latitude.values
    }

    /// Each variable's levels, if it has any.
    pub fn levels(&self) -> impl Iterator<Item = Option<&[f64]>> {
        self.variables
            .iter()
            .map(|variable| variable.levels.as_ref().map(|levels| &levels.values[..]))
    }

    /// The number of values of one member in a band of rows.
    pub(super) fn band(&self, rows: &Range<usize>) -> Result<usize> {
        require::at_least("the number of the grid's rows", self.rows(), rows.end)?;
        Ok(self.variables.iter().map(Variable::planes).sum::<usize>() * rows.len() * self.cols())
    }
}
