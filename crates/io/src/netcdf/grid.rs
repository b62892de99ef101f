//! Finds a variable's longitude, latitude and level among its coordinates.

use super::{Source, sizes, text};
use netcdf_reader::NcVariable;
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

fn dimensions(variable: &NcVariable) -> Vec<String> {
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
        let numeric = |variable: &&NcVariable| {
            !matches!(variable.dtype, netcdf_reader::NcType::Char | netcdf_reader::NcType::String)
        };
        let own = file
            .variables()
            .iter()
            .filter(numeric)
            .find(|variable| variable.name == name && dimensions(variable) == [name]);
        own.map_or_else(|| Ok(Self::counting(name, size)), |variable| Self::read(file, variable))
    }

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
        self.values.len() == other.values.len()
            && self
                .values
                .iter()
                .zip(&other.values)
                .all(|(a, b)| (a - b).abs() <= 1e-6 * a.abs().max(1.0))
    }
}

/// The horizontal grid. Two-dimensional coordinates run row after row.
#[derive(Clone, Debug)]
pub(super) struct Grid {
    pub longitude: Coordinate,
    pub latitude: Coordinate,
    pub y: (String, usize),
    pub x: (String, usize),
}

impl Grid {
    pub fn of(file: &Source, variable: &NcVariable) -> Result<Self> {
        let (own, listed) = (dimensions(variable), text(variable, "coordinates"));
        let find = |name: &str, unit: &str, aliases: [&str; 2]| {
            let score = |candidate: &NcVariable| {
                let by_units = text(candidate, "units")
                    .to_lowercase()
                    .replace(['_', 's', ' '], "")
                    .starts_with(unit);
                let by_name = [name, aliases[0], aliases[1]]
                    .contains(&candidate.name.to_lowercase().as_str());
                let fits = (1..=2).contains(&candidate.dimensions.len())
                    && dimensions(candidate).iter().all(|dimension| own.contains(dimension));
                let is_listed = listed.split(' ').any(|word| word == candidate.name);
                (fits && (by_units || by_name || text(candidate, "standard_name") == name))
                    .then_some((is_listed, by_units))
            };
            let remedy = format!(
                "Give it a coordinate with CF units, or named {name}. Its dimensions are {}.",
                prose_list(&own)
            );
            let best = file
                .variables()
                .iter()
                .filter(|candidate| score(candidate).is_some())
                .max_by_key(|candidate| score(candidate));
            best.ok_or_else(|| file.bad(&format!("\"{}\" has no {name}", variable.name), &remedy))
        };
        let (longitude, latitude) = (
            find("longitude", "degreee", ["lon", "nav_lon"])?,
            find("latitude", "degreen", ["lat", "nav_lat"])?,
        );
        let axes = |variable: &NcVariable| {
            dimensions(variable).into_iter().zip(sizes(variable)).collect::<Vec<_>>()
        };
        let (y, x) = match (&axes(latitude)[..], &axes(longitude)[..]) {
            ([y], [x]) if y != x => (y.clone(), x.clone()),
            (same @ [y, x], other) if same == other => (y.clone(), x.clone()),
            _ => {
                return Err(file.bad(
                    &format!("\"{}\" is not on a grid of rows and columns", variable.name),
                    "Regrid it to longitudes and latitudes.",
                ));
            }
        };
        Ok(Self {
            longitude: Coordinate::read(file, longitude)?,
            latitude: Coordinate::read(file, latitude)?,
            y,
            x,
        })
    }

    pub fn matches(&self, other: &Self) -> bool {
        (self.y.1, self.x.1) == (other.y.1, other.x.1)
            && self.longitude.matches(&other.longitude)
            && self.latitude.matches(&other.latitude)
    }
}
