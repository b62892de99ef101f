use super::grid::{Attributes, Coordinate, Grid, attributes};
use super::{Source, sizes};
use netcdf_reader::NcVariable;
use std::ops::Range;
use std::path::PathBuf;
use varda_core::internal::{prose_list, require};
use varda_core::{Error, Matrix, Result};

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
    pub fn planes(&self) -> usize {
        self.levels.as_ref().map_or(1, |levels| levels.values.len())
    }
}

/// An ensemble of gridded variables in NetCDF files (classic, 64-bit or NetCDF-4), on one horizontal grid.
///
/// Any band of the grid's rows can be read and written alone. In memory a member is a column that holds each variable
/// in turn, level by level, and each level row by row. A missing value is NaN. The files are only read.
#[derive(Clone, Debug)]
pub struct Fields {
    source: Members,
    chosen: Vec<usize>,
    pub(super) grid: Grid,
    pub(super) members: Coordinate,
    pub(super) variables: Vec<Variable>,
}

/// The dimension of `variable` that is neither horizontal nor the members'. Those of size 1 play no part.
fn levels(
    file: &Source,
    variable: &NcVariable,
    grid: &Grid,
    along: Option<&str>,
) -> Result<Option<Coordinate>> {
    let names: Vec<&str> =
        variable.dimensions.iter().map(|dimension| dimension.name.as_str()).collect();
    let refuse = |cause: String, remedy: &str| {
        Err(file.bad(&cause, &format!("Its dimensions are {}. {remedy}", prose_list(&names))))
    };
    if let Some(along) = along.filter(|along| {
        !names.contains(along) || [&grid.x.0, &grid.y.0].iter().any(|name| name == along)
    }) {
        return refuse(
            format!("\"{}\" has no members along \"{along}\"", variable.name),
            "Name the members' own.",
        );
    }
    let others = variable.dimensions.iter().filter(|other| {
        other.size > 1 && ![Some(&*grid.x.0), Some(&*grid.y.0), along].contains(&Some(&other.name))
    });
    match others.collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [level] => Coordinate::along(file, &level.name, level.size as usize).map(Some),
        _ => refuse(
            format!("\"{}\" has too many dimensions", variable.name),
            "Keep the members, the grid and at most one of levels.",
        ),
    }
}

impl Fields {
    /// Reads the coordinates of `variables`, and checks that all members and variables share their grid.
    pub fn open(source: Members, variables: &[impl AsRef<str>]) -> Result<Self> {
        let (paths, along) = match &source {
            Members::Files(paths) => (&paths[..], None),
            Members::Dimension(path, name) => (std::slice::from_ref(path), Some(name.as_str())),
        };
        require::at_least(
            "the number of files and of variables",
            paths.len().min(variables.len()),
            1,
        )?;
        let first = Source::open(&paths[0])?;
        let leading = first.variable(variables[0].as_ref())?;
        let (grid, mut known) = (Grid::of(&first, leading)?, Vec::<Variable>::new());
        for path in paths {
            let file = Source::open(path)?;
            for (index, name) in variables.iter().map(AsRef::as_ref).enumerate() {
                let variable = file.variable(name)?;
                let own = Grid::of(&file, variable)?;
                let levels = levels(&file, variable, &own, along)?;
                if known.len() == index {
                    known.push(Variable {
                        name: name.into(),
                        levels: levels.clone(),
                        attributes: attributes(variable),
                    });
                }
                let same_levels = levels
                    .as_ref()
                    .zip(known[index].levels.as_ref())
                    .map_or(levels.is_none() && known[index].levels.is_none(), |(a, b)| {
                        a.matches(b)
                    });
                if !own.matches(&grid) || !same_levels {
                    let cause = format!(
                        "\"{name}\" in {} is on another grid than \"{}\" in {}",
                        path.display(),
                        leading.name,
                        paths[0].display()
                    );
                    return Err(Error::input(
                        cause,
                        "Regrid all members and variables to one grid.",
                    ));
                }
            }
        }
        let members = match leading
            .dimensions
            .iter()
            .find(|dimension| Some(dimension.name.as_str()) == along)
        {
            Some(dimension) => Coordinate::along(&first, &dimension.name, dimension.size as usize)?,
            None => Coordinate::counting("member", paths.len()),
        };
        Ok(Self {
            source,
            chosen: (0..members.values.len()).collect(),
            grid,
            members,
            variables: known,
        })
    }

    /// Variables with no levels on a rectangular grid in degrees, to be written. There is nothing to read.
    pub fn on_grid(
        longitudes: Vec<f64>,
        latitudes: Vec<f64>,
        variables: &[impl AsRef<str>],
        members: usize,
    ) -> Result<Self> {
        require::at_least(
            "the size of each dimension",
            longitudes.len().min(latitudes.len()).min(members),
            1,
        )?;
        let axis = |name: &str, units: &str, values| Coordinate {
            values,
            attributes: vec![("units".into(), units.into())],
            ..Coordinate::counting(name, 0)
        };
        let (x, y) = (("lon".into(), longitudes.len()), ("lat".into(), latitudes.len()));
        Ok(Self {
            source: Members::Files(Vec::new()),
            chosen: (0..members).collect(),
            grid: Grid {
                longitude: axis("lon", "degrees_east", longitudes),
                latitude: axis("lat", "degrees_north", latitudes),
                y,
                x,
            },
            members: Coordinate::counting("member", members),
            variables: variables
                .iter()
                .map(|name| Variable {
                    name: name.as_ref().into(),
                    levels: None,
                    attributes: Vec::new(),
                })
                .collect(),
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
        self.grid.y.1
    }

    /// The number of columns of the grid.
    pub fn cols(&self) -> usize {
        self.grid.x.1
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

    /// Reads a band of the grid's rows, a member a column.
    pub fn read(&self, rows: Range<usize>) -> Result<Matrix<f64>> {
        let (size, mut values, mut open) = (self.band(&rows)?, Vec::new(), None::<Source>);
        if values.try_reserve_exact(size.saturating_mul(self.members())).is_err() {
            return Err(Error::input(
                format!("{} members of {size} values do not fit in memory", self.members()),
                "Use fewer members, or share the field among MPI ranks.",
            ));
        }
        for &member in self.chosen.iter().filter(|_| size > 0) {
            let (path, along) = match &self.source {
                Members::Files(paths) => (
                    paths.get(member).ok_or_else(|| {
                        Error::input("these fields have no files to read", "Use `Fields::open`.")
                    })?,
                    "",
                ),
                Members::Dimension(path, name) => (path, name.as_str()),
            };
            let file = open
                .take()
                .filter(|file| file.path == *path)
                .map_or_else(|| Source::open(path), Ok)?;
            for known in &self.variables {
                let variable = file.variable(&known.name)?;
                let grid = if along.is_empty() { &Grid::of(&file, variable)? } else { &self.grid };
                // The block comes in the file's order of dimensions, which its strides undo.
                let (mut ranges, mut strides, mut stride) = (Vec::new(), [0; 3], 1);
                for (dimension, size) in variable.dimensions.iter().zip(sizes(variable)).rev() {
                    let (range, role) = match &dimension.name {
                        name if name == along => (member..member + 1, None),
                        name if *name == grid.y.0 => (rows.clone(), Some(1)),
                        name if *name == grid.x.0 => (0..size, Some(2)),
                        _ => (0..size, (size > 1).then_some(0)),
                    };
                    role.inspect(|&role| strides[role] = stride);
                    stride *= range.len();
                    ranges.insert(0, range);
                }
                let block = file.read(variable, &ranges)?;
                require::length(
                    "a member's field",
                    block.len(),
                    known.planes() * rows.len() * self.cols(),
                )?;
                for (level, row) in (0..known.planes())
                    .flat_map(|level| (0..rows.len()).map(move |row| (level, row)))
                {
                    values.extend((0..self.cols()).map(|column| {
                        block[level * strides[0] + row * strides[1] + column * strides[2]]
                    }));
                }
            }
            open = Some(file);
        }
        Matrix::from_vec(values, size, self.members())
    }
}
