//! Implementations that several crates would otherwise repeat.

/// Makes a [`LinearOperator`](crate::LinearOperator) an operator that is its own derivative. Items
/// in braces go into the `Operator` implementation; without them, a block of inputs goes through
/// `tangent_many`.
#[doc(hidden)]
#[macro_export]
macro_rules! linear_operator {
    ($name:ident) => {
        $crate::linear_operator!($name {
            fn apply_many(
                &self,
                xs: $crate::MatrixRef<T>,
                mut ys: $crate::MatrixMut<T>,
            ) -> $crate::Result<$crate::Failures> {
                self.tangent_many(xs, ys.view_mut())?;
                $crate::Failures::from_outcomes(ys.columns().map($crate::internal::finite_run))
            }
        });
    };
    ($name:ident { $($extra:item)* }) => {
        impl<T: $crate::Real> $crate::Operator<T> for $name<T> {
            fn shape(&self) -> $crate::Shape {
                self.dimensions()
            }
            fn apply(&self, x: &[T], y: &mut [T]) -> $crate::Result<()> {
                self.tangent(x, y)
            }
            $($extra)*
        }

        impl<T: $crate::Real> $crate::Differentiable<T> for $name<T> {
            fn linearize(
                &self,
                x: &[T],
                y: &mut [T],
            ) -> $crate::Result<Box<dyn $crate::LinearOperator<T> + '_>> {
                self.tangent(x, y)?;
                Ok(Box::new(self))
            }
        }
    };
}

/// `Debug` by name alone, for types that hold closures or the user's own types.
#[doc(hidden)]
#[macro_export]
macro_rules! opaque_debug {
    ($name:ident $(<$($parameter:tt),+>)?) => {
        impl $(<$($parameter),+>)? std::fmt::Debug for $name $(<$($parameter),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}
