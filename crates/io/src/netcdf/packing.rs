//! The CF conventions for missing and packed values.

use super::source::text;
use netcdf_reader::{NcAttrValue, NcType, NcVariable};
use std::ops::RangeInclusive;

/// The type in which a variable's values lie in the file.
#[derive(Clone, Copy)]
struct Storage {
    is_single: bool,
    /// What a negative number gains, if the variable's signed integers stand for unsigned ones.
    wrap: f64,
}

impl Storage {
    fn of(variable: &NcVariable) -> Self {
        let wrap = match variable.dtype {
            _ if text(variable, "_Unsigned") != "true" => 0.0,
            NcType::Byte => 256.0,
            NcType::Short => 65536.0,
            NcType::Int => 4294967296.0,
            _ => 0.0,
        };
        Self { is_single: variable.dtype == NcType::Float, wrap }
    }

    /// A number as the variable would hold it. An attribute may have another type.
    fn hold(self, value: f64) -> f64 {
        if self.is_single {
            f64::from(value as f32)
        } else if value < 0.0 {
            value + self.wrap
        } else {
            value
        }
    }
}

/// What NetCDF leaves in the places that were never written.
fn default_fill(variable: &NcVariable) -> f64 {
    match variable.dtype {
        NcType::Short => -32767.0,
        NcType::Int => -2147483647.0,
        NcType::Float | NcType::Double => 9.969209968386869e36,
        _ => f64::NAN,
    }
}

/// Some archives give the valid range of packed integers as floats, and mean the unpacked values.
fn has_unpacked_limits(variable: &NcVariable) -> bool {
    let is_float = |name: &str| {
        let value = variable.attribute(name).map(|attribute| &attribute.value);
        matches!(value, Some(NcAttrValue::Floats(_) | NcAttrValue::Doubles(_)))
    };
    let holds_floats = matches!(variable.dtype, NcType::Float | NcType::Double);
    !holds_floats && ["valid_range", "valid_min", "valid_max"].into_iter().any(is_float)
}

/// How the numbers in the file become values: packed·scale + offset, unless they are masked.
pub(super) struct Packing {
    storage: Storage,
    missing: Vec<f64>,
    valid: RangeInclusive<f64>,
    valid_is_unpacked: bool,
    scale: f64,
    offset: f64,
}

impl Packing {
    pub fn of(variable: &NcVariable) -> Self {
        let numbers = |name: &str| {
            let attribute = variable.attribute(name);
            attribute.and_then(|attribute| attribute.value.as_f64_vec()).unwrap_or_default()
        };
        let number = |name: &str| numbers(name).first().copied();
        let storage = Storage::of(variable);
        let hold = |value| storage.hold(value);

        let mut missing = numbers("missing_value");
        missing.push(number("_FillValue").unwrap_or(default_fill(variable)));
        let low = number("valid_range").or(number("valid_min"));
        let high = numbers("valid_range").get(1).copied().or(number("valid_max"));
        Self {
            storage,
            missing: missing.into_iter().map(hold).collect(),
            valid: low.map_or(f64::MIN, hold)..=high.map_or(f64::MAX, hold),
            valid_is_unpacked: has_unpacked_limits(variable),
            scale: number("scale_factor").unwrap_or(1.0),
            offset: number("add_offset").unwrap_or(0.0),
        }
    }

    /// The value, or NaN if it is missing or not valid.
    pub fn unpack(&self, raw: f64) -> f64 {
        let packed = self.storage.hold(raw);
        let value = packed * self.scale + self.offset;
        let is_valid = self.valid.contains(if self.valid_is_unpacked { &value } else { &packed });
        if is_valid && !self.missing.contains(&packed) { value } else { f64::NAN }
    }
}
