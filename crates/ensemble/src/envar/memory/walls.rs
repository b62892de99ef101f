//! Steps that respect bounds under a correlated prior, where a bound is a slanted wall.
//!
//! To clamp a step would leave a kink in the field, at a great cost to the prior. So each wall that
//! the step meets pushes it back along the wall's normal n, which the prior makes smooth:
//! step = free step − H⁻¹·Σ λ·n. The forces λ come from an active-set method.

use crate::envar::frame::Frame;
use std::collections::BTreeMap;
use varda_core::internal::vector;
use varda_core::{Bounds, LinearOperator, Matrix, Real, Result};
use varda_linalg::internal::{Cholesky, Eigen, gram, multiply};

/// The most times that walls are added, and the most that are added at a time. Any that the step
/// crosses after that are left to the clamp.
const MOST_ROUNDS: usize = 40;
const ADDED_AT_ONCE: usize = 25;

/// A wall's normal, split at the span of the directions.
struct Normal<T> {
    /// Its part along each eigenvector of the Hessian.
    inside: Vec<T>,
    /// The rest of it, along which only the prior is known to curve the cost.
    outside: Vec<T>,
}

/// A wall that the step lies on.
#[derive(Clone, Copy)]
struct Contact<T> {
    control: usize,
    /// The change of the control that reaches the wall.
    room: T,
    /// +1 for an upper bound, and −1 for a lower one.
    side: T,
}

/// A step that crosses no wall.
pub(super) struct Pushed<T> {
    /// The change of the controls.
    pub change: Vec<T>,
    /// How much of the free step's fall it gives up.
    pub loss: T,
    /// Σ λ·n: the part of the gradient that the walls bear.
    pub force: Vec<T>,
}

pub(super) struct Walls<'a, T> {
    frame: &'a Frame<T>,
    bounds: &'a Bounds<T>,
    point: Vec<T>,
    /// The Hessian's eigenvectors, as whitened directions, and its eigenvalues.
    axes: Matrix<T>,
    curvatures: Vec<T>,
    normals: BTreeMap<usize, Normal<T>>,
    /// Those of the last step, which the next one starts from.
    contacts: Vec<Contact<T>>,
}

impl<'a, T: Real> Walls<'a, T> {
    pub fn new(
        frame: &'a Frame<T>,
        bounds: &'a Bounds<T>,
        point: &[T],
        directions: &Matrix<T>,
        responses: &Matrix<T>,
    ) -> Result<Self> {
        let hessian = Eigen::new(gram(responses.view()).view())?;
        Ok(Self {
            frame,
            bounds,
            point: point.to_vec(),
            axes: multiply(directions.view(), hessian.vectors.view()),
            curvatures: hessian.values.into_iter().map(|value| value.max(T::one())).collect(),
            normals: BTreeMap::new(),
            contacts: Vec::new(),
        })
    }

    /// Pushes back the change of the controls that is best at this penalty.
    pub fn push(&mut self, free: &[T], penalty: T) -> Result<Pushed<T>> {
        let mut pushed = self.settle(free, penalty)?;
        for _ in 0..MOST_ROUNDS {
            let crossed = self.crossed(&pushed.change);
            if crossed.is_empty() {
                break;
            }
            for contact in crossed {
                self.add(contact)?;
            }
            pushed = self.settle(free, penalty)?;
        }
        Ok(pushed)
    }

    /// The walls that a change crosses furthest.
    fn crossed(&self, change: &[T]) -> Vec<Contact<T>> {
        let depth = |contact: &Contact<T>| contact.side * (change[contact.control] - contact.room);
        let mut crossed = Vec::new();
        for (control, &value) in self.point.iter().enumerate() {
            let upper =
                Contact { control, room: self.bounds.upper()[control] - value, side: T::one() };
            let lower =
                Contact { control, room: self.bounds.lower()[control] - value, side: -T::one() };
            crossed.extend([upper, lower].into_iter().filter(|wall| depth(wall) > T::epsilon()));
        }
        crossed.sort_by(|a, b| depth(b).as_f64().total_cmp(&depth(a).as_f64()));
        crossed.truncate(ADDED_AT_ONCE);
        crossed
    }

    fn add(&mut self, contact: Contact<T>) -> Result<()> {
        if !self.normals.contains_key(&contact.control) {
            let normal = self.frame.normal(contact.control);
            let mut inside = vec![T::zero(); self.axes.cols()];
            let mut known = normal.clone();
            self.axes.adjoint(&normal, &mut inside)?;
            self.axes.tangent(&inside, &mut known)?;
            let outside = vector::difference(&normal, &known);
            self.normals.insert(contact.control, Normal { inside, outside });
        }
        self.contacts.push(contact);
        Ok(())
    }

    /// The step that lies on every wall in contact, after letting go of those that would pull.
    fn settle(&mut self, free: &[T], penalty: T) -> Result<Pushed<T>> {
        let mut coupling = self.coupling(penalty)?;
        loop {
            let depths = self.contacts.iter().map(|wall| free[wall.control] - wall.room);
            let depths: Vec<T> = depths.collect();
            let mut forces = depths.clone();
            if !forces.is_empty() {
                Cholesky::of_definite(coupling.view())?.solve(&mut forces);
            }

            let pushes = |&k: &usize| forces[k] * self.contacts[k].side >= T::zero();
            let kept: Vec<usize> = (0..forces.len()).filter(pushes).collect();
            if kept.len() == forces.len() {
                return self.pushed(free, penalty, &forces, vector::dot(&forces, &depths));
            }
            self.contacts = kept.iter().map(|&k| self.contacts[k]).collect();
            coupling = Matrix::from_fn(kept.len(), kept.len(), |a, b| coupling[(kept[a], kept[b])]);
        }
    }

    /// nᵀH⁻¹n for each pair of contacts. Walls may be all but parallel, so it gets a small ridge.
    fn coupling(&self, penalty: T) -> Result<Matrix<T>> {
        let weighted = |contact: &Contact<T>| {
            let Normal { inside, outside } = &self.normals[&contact.control];
            let inside = inside.iter().zip(&self.curvatures);
            let inside = inside.map(|(&part, &curvature)| part / (curvature + penalty).sqrt());
            let scale = (T::one() + penalty).sqrt().recip();
            inside.chain(outside.iter().map(|&part| part * scale)).collect::<Vec<T>>()
        };
        let columns: Vec<Vec<T>> = self.contacts.iter().map(weighted).collect();
        let mut coupling = gram(Matrix::from_columns(&columns)?.view());
        let ridge = T::of(10.0 * (columns.len() + 10) as f64) * T::epsilon();
        for k in 0..columns.len() {
            coupling[(k, k)] *= T::one() + ridge;
        }
        Ok(coupling)
    }

    /// The free step, less H⁻¹·Σ λ·n. `work` is Σ λ times the depth to which it crossed that wall.
    fn pushed(&self, free: &[T], penalty: T, forces: &[T], work: T) -> Result<Pushed<T>> {
        let mut inside = vec![T::zero(); self.axes.cols()];
        let mut outside = vec![T::zero(); self.axes.rows()];
        for (contact, &force) in self.contacts.iter().zip(forces) {
            let normal = &self.normals[&contact.control];
            vector::add_scaled(&mut inside, force, &normal.inside);
            vector::add_scaled(&mut outside, force, &normal.outside);
        }
        let mut force = outside.clone();
        self.axes.tangent(&inside, &mut force)?;
        vector::add_scaled(&mut force, T::one(), &outside);

        let mut back = outside.clone();
        vector::update(&mut inside, &self.curvatures, |part, curvature| {
            part / (curvature + penalty)
        });
        self.axes.tangent(&inside, &mut back)?;
        vector::add_scaled(&mut back, (T::one() + penalty).recip(), &outside);

        let mut change = vector::difference(free, &self.frame.to_controls(&back));
        for contact in &self.contacts {
            change[contact.control] = contact.room;
        }
        Ok(Pushed { change, loss: work / T::of(2.0), force })
    }
}
