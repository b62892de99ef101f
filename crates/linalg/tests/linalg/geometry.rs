//! Distances, the taper and interpolation, against known values.

use crate::assert_close;
use varda_core::Position;
use varda_linalg::internal::Mesh;
use varda_linalg::{Geometry, gaspari_cohn};

#[test]
fn the_taper_and_distances_have_their_known_values() {
    let taper = [0.0, 5.0, 10.0].map(|distance| gaspari_cohn(distance, 10.0));
    assert_close(&taper, &[1.0, 5.0 / 24.0, 0.0], 1e-15);

    let quarter = Geometry::EARTH.distance(Position::new(170.0, 0.0), Position::new(-100.0, 0.0));
    assert!((quarter - 6371.0 * std::f64::consts::FRAC_PI_2).abs() < 1e-8);
}

#[test]
fn interpolation_crosses_the_date_line_on_both_kinds_of_grid() {
    let longitudes = vec![170.0, 178.0, -174.0];
    let latitudes = vec![2.0, 1.0, 0.0];
    let node_latitudes = latitudes.iter().flat_map(|&y| [y; 3]).collect();
    let curved = Mesh::curvilinear(longitudes.repeat(3), node_latitudes, 3).unwrap();

    for mesh in [Mesh::rectilinear(longitudes, latitudes).unwrap(), curved] {
        let found = mesh.locate(&[Position::new(184.0, 0.25), Position::new(0.0, 1.0)]).unwrap();
        assert!(found[1].is_none());

        // Interpolating the nodes' own columns and rows gives the point's.
        let mut column = 0.0;
        let mut row = 0.0;
        for (node, weight) in found[0].unwrap() {
            column += weight * (node % 3) as f64;
            row += weight * (node / 3) as f64;
        }
        assert_close(&[column, row], &[1.75, 1.75], 2e-3);
    }
}
