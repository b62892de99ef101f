use std::ops::Range;
use varda_core::{Error, Result};

/// The processes that share a job. Every rank runs the same code, and must make the same calls in the same order.
///
/// The default is this process alone. Without the `mpi` feature there is no other kind.
#[derive(Default)]
pub struct Cluster {
    #[cfg(feature = "mpi")]
    universe: Option<std::sync::Mutex<mpi::environment::Universe>>,
    rank: usize,
    others: usize,
}

varda_core::opaque_debug!(Cluster);

/// The number of ranks that `mpirun` or `srun` started, if one of them started this process.
fn launched() -> Option<usize> {
    let names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
    names.iter().find_map(|name| std::env::var(name).ok()?.parse().ok())
}

impl Cluster {
    /// Joins the ranks of `mpirun` or `srun`, if this process is one of several. Call it once.
    pub fn join() -> Result<Self> {
        if launched().is_some_and(|ranks| ranks > 1) {
            Self::connect()
        } else {
            Ok(Self::default())
        }
    }

    #[cfg(feature = "mpi")]
    fn connect() -> Result<Self> {
        use mpi::traits::Communicator;
        let twice = || {
            Error::input(
                "MPI was started before",
                "Call `Cluster::join` once, and share the result.",
            )
        };
        let (universe, _) =
            mpi::initialize_with_threading(mpi::Threading::Serialized).ok_or_else(twice)?;
        let (rank, size) = (universe.world().rank() as usize, universe.world().size() as usize);
        Ok(Self { universe: Some(universe.into()), rank, others: size - 1 })
    }

    #[cfg(not(feature = "mpi"))]
    fn connect() -> Result<Self> {
        Err(Error::input(
            "this is one of several ranks, but it was built without MPI",
            "Build with `--features mpi`, or start one process.",
        ))
    }

    /// This process's number, from 0.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The number of ranks.
    pub fn size(&self) -> usize {
        self.others + 1
    }

    /// This rank's part of `count` items.
    pub fn share(&self, count: usize) -> Range<usize> {
        count * self.rank / self.size()..count * (self.rank + 1) / self.size()
    }

    /// Every rank's `bytes`, in the order of the ranks. It returns once all have called it.
    pub fn exchange(&self, bytes: Vec<u8>) -> Result<Vec<Vec<u8>>> {
        #[cfg(feature = "mpi")]
        if let Some(universe) = &self.universe {
            use mpi::traits::CommunicatorCollectives;
            let universe = universe.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            let (world, mut lengths) = (universe.world(), vec![0u64; self.size()]);
            world.all_gather_into(&(bytes.len() as u64), &mut lengths[..]);
            let total: u64 = lengths.iter().sum();
            if total > i32::MAX as u64 {
                return Err(Error::input(
                    format!("the ranks would exchange {total} bytes at once; the limit is 2 GiB"),
                    "Use fewer members or observations.",
                ));
            }
            let counts: Vec<i32> = lengths.iter().map(|&length| length as i32).collect();
            let starts: Vec<i32> = counts
                .iter()
                .scan(0, |next, count| Some(std::mem::replace(next, *next + count)))
                .collect();
            // An empty vector of bytes points at address 1, which Open MPI takes for MPI_IN_PLACE.
            let (mut all, own) = (vec![0u8; total as usize + 1], [&bytes[..], &[0]].concat());
            world.all_gather_varcount_into(
                &own[..bytes.len()],
                &mut mpi::datatype::PartitionMut::new(&mut all[..], &counts[..], &starts[..]),
            );
            return Ok(starts
                .iter()
                .zip(&counts)
                .map(|(&start, &count)| all[start as usize..][..count as usize].to_vec())
                .collect());
        }
        Ok(vec![bytes])
    }

    /// Every rank's `values`, end to end.
    pub fn gather(&self, values: Vec<f64>) -> Result<Vec<f64>> {
        if self.others == 0 {
            return Ok(values);
        }
        let parts = self.exchange(values.into_iter().flat_map(f64::to_le_bytes).collect())?;
        Ok(parts
            .iter()
            .flat_map(|part| part.as_chunks().0)
            .map(|&bytes| f64::from_le_bytes(bytes))
            .collect())
    }

    /// Waits for all the ranks.
    pub fn wait(&self) -> Result<()> {
        self.exchange(Vec::new()).map(drop)
    }

    /// Ends every rank with this exit code. Call it after an error that the other ranks cannot know of.
    pub fn abort(&self, code: u8) -> ! {
        #[cfg(feature = "mpi")]
        if self.universe.is_some() {
            mpi::traits::Communicator::abort(
                &mpi::topology::SimpleCommunicator::world(),
                code.into(),
            );
        }
        std::process::exit(code.into())
    }
}
