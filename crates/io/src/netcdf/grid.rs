//! Finds a variable's longitude, latitude and level among its coordinates.

use super::source::{Source, text};
use netcdf_reader::{NcType, NcVariable};
use varda_core::Result;
use varda_core::internal::prose_list;

/// A coordinate variable, as it will be written again.
#[derive(Clone, Debug)]
pub(super) struct Coordinate {
    pub name: String,
    pub dimensions: Vec<String>,
    pub values: Vec<f64>,
    pub attributes: Attributes,
}

/// Names, each with its text.
pub(super) type Attributes = Vec<(String, String)>;

/// The attributes that still hold for values that were unpacked and analysed.
pub(super) fn attributes(variable: &NcVariable) -> Attributes {
    let names = ["units", "long_name", "standard_name", "axis", "positive", "calendar"];
    names
        .into_iter()
        .map(|name| (name.to_string(), text(variable, name)))
        .filter(|(_, value)| !value.is_empty())
        .collect()
}

pub(super) fn dimensions(variable: &NcVariable) -> Vec<String> {
    variable.dimensions.iter().map(|dimension| dimension.name.clone()).collect()
}

impl Coordinate {
    fn read(file: &Source, variable: &NcVariable) -> Result<Self> {
        Ok(Self {
            name: variable.name.clone(),
            dimensions: dimensions(variable),
            values: file.read_whole(variable)?,
            attributes: attributes(variable),
        })
    }

    /// The coordinate of a dimension; its indices from 1 if it has no numbers.
    pub fn along(file: &Source, name: &str, size: usize) -> Result<Self> {
        let is_own = |variable: &&NcVariable| {
            let is_text = matches!(variable.dtype, NcType::Char | NcType::String);
            !is_text && variable.name == name && dimensions(variable) == [name]
        };
        match file.variables().iter().find(is_own) {
            Some(variable) => Self::read(file, variable),
            None => Ok(Self::counting(name, size)),
        }
    }

    /// 1, 2 and so on, up to `size`.
    pub fn counting(name: &str, size: usize) -> Self {
        Self {
            name: name.into(),
            dimensions: vec![name.into()],
            values: (1..=size).map(|k| k as f64).collect(),
            attributes: Vec::new(),
        }
    }

    /// Whether the values are equal, as far as single precision can tell.
    pub fn matches(&self, other: &Self) -> bool {
        let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-6 * a.abs().max(1.0);
        self.values.len() == other.values.len()
            && self.values.iter().zip(&other.values).all(is_close)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Dimension {
    pub name: String,
    pub size: usize,
}

impl Dimension {
    pub fn new(name: &str, size: usize) -> Self {
        Self { name: name.into(), size }
    }

    fn all_of(variable: &NcVariable) -> Vec<Self> {
        variable.dimensions.iter().map(|own| Self::new(&own.name, own.size as usize)).collect()
    }
}

/// The marks by which a horizontal coordinate is known.
struct Marks {
    standard_name: &'static str,
    /// The start of its CF units, without any `_`, `s` or space: degrees_east, degree_E and so on.
    units: &'static str,
    aliases: [&'static str; 2],
}

const LONGITUDE: Marks =
    Marks { standard_name: "longitude", units: "degreee", aliases: ["lon", "nav_lon"] };
const LATITUDE: Marks =
    Marks { standard_name: "latitude", units: "degreen", aliases: ["lat", "nav_lat"] };

impl Marks {
    fn are_in_units(&self, candidate: &NcVariable) -> bool {
        text(candidate, "units").to_lowercase().replace(['_', 's', ' '], "").starts_with(self.units)
    }

    fn are_in_name(&self, candidate: &NcVariable) -> bool {
        let name = candidate.name.to_lowercase();
        name == self.standard_name
            || self.aliases.contains(&name.as_str())
            || text(candidate, "standard_name") == self.standard_name
    }

    /// The coordinate of `variable` with these marks. One that the variable lists comes first, and
    /// then one with the right units.
    fn find<'a>(&self, file: &'a Source, variable: &NcVariable) -> Result<&'a NcVariable> {
        let own = dimensions(variable);
        let listed = text(variable, "coordinates");
        let fits = |candidate: &NcVariable| {
            (1..=2).contains(&candidate.dimensions.len())
                && dimensions(candidate).iter().all(|dimension| own.contains(dimension))
                && (self.are_in_units(candidate) || self.are_in_name(candidate))
        };
        let precedence = |candidate: &&NcVariable| {
            let is_listed = listed.split(' ').any(|word| word == candidate.name);
            (is_listed, self.are_in_units(candidate))
        };

        let candidates = file.variables().iter().filter(|candidate| fits(candidate));
        candidates.max_by_key(precedence).ok_or_else(|| {
            let name = self.standard_name;
            let remedy = format!(
                "Give it a coordinate with CF units, or named {name}. Its dimensions are {}.",
                prose_list(&own)
            );
            file.bad(&format!("\"{}\" has no {name}", variable.name), &remedy)
        })
    }
}

/// The horizontal grid. Two-dimensional coordinates run row after row.
#[derive(Clone, Debug)]
pub(super) struct Grid {
    pub longitude: Coordinate,
    pub latitude: Coordinate,
    /// The dimension that counts the rows.
    pub y: Dimension,
    /// The dimension that counts the columns.
    pub x: Dimension,
}

impl Grid {
    pub fn of(file: &Source, variable: &NcVariable) -> Result<Self> {
        let longitude = LONGITUDE.find(file, variable)?;
        let latitude = LATITUDE.find(file, variable)?;

        // Either each coordinate has a dimension of its own, or both have the same two.
        let [y, x] = match (&Dimension::all_of(latitude)[..], &Dimension::all_of(longitude)[..]) {
            ([y], [x]) if y != x => [y.clone(), x.clone()],
            (both @ [y, x], other) if both == other => [y.clone(), x.clone()],
            _ => {
                let cause = format!("\"{}\" is not on a grid of rows and columns", variable.name);
                return Err(file.bad(&cause, "Regrid it to longitudes and latitudes."));
            }
        };
        Ok(Self {
            longitude: Coordinate::read(file, longitude)?,
            latitude: Coordinate::read(file, latitude)?,
            y,
            x,
        })
    }

    pub fn has_dimension(&self, name: &str) -> bool {
        self.x.name == name || self.y.name == name
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.y.size == other.y.size
            && self.x.size == other.x.size
            && self.longitude.matches(&other.longitude)
            && self.latitude.matches(&other.latitude)
    }
}
