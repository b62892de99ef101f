//! The ranks of an MPI job, or this process alone.

use std::ops::Range;
use varda_core::{Error, Result};

/// The processes that share a job. Every rank runs the same code, and must make the same calls in
/// the same order.
///
/// The default is this process alone. Without the `mpi` feature there is no other kind.
#[derive(Default)]
pub struct Cluster {
    #[cfg(feature = "mpi")]
    universe: Option<std::sync::Mutex<mpi::environment::Universe>>,
    rank: usize,
    /// The number of other ranks.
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
        let Some((universe, _)) = mpi::initialize_with_threading(mpi::Threading::Serialized) else {
            let remedy = "Call `Cluster::join` once, and share the result.";
            return Err(Error::input("MPI was started before", remedy));
        };
        let rank = universe.world().rank() as usize;
        let size = universe.world().size() as usize;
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
            let universe = universe.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            return all_gather(&universe.world(), bytes);
        }
        Ok(vec![bytes])
    }

    /// Every rank's `values`, end to end.
    pub fn gather(&self, values: Vec<f64>) -> Result<Vec<f64>> {
        if self.others == 0 {
            return Ok(values);
        }
        let parts = self.exchange(values.into_iter().flat_map(f64::to_le_bytes).collect())?;
        let mut all = Vec::new();
        for part in &parts {
            let (numbers, _) = part.as_chunks();
            all.extend(numbers.iter().copied().map(f64::from_le_bytes));
        }
        Ok(all)
    }

    /// Waits for all the ranks.
    pub fn wait(&self) -> Result<()> {
        self.exchange(Vec::new()).map(drop)
    }

    /// Ends every rank with this exit code. Call it after an error that the other ranks cannot know
    /// of.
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

/// Every rank's `bytes`, which may differ in length.
#[cfg(feature = "mpi")]
fn all_gather(
    world: &mpi::topology::SimpleCommunicator,
    mut bytes: Vec<u8>,
) -> Result<Vec<Vec<u8>>> {
    use mpi::traits::{Communicator, CommunicatorCollectives};
    let own_length = bytes.len();
    let mut lengths = vec![0u64; world.size() as usize];
    world.all_gather_into(&(own_length as u64), &mut lengths[..]);
    let total: u64 = lengths.iter().sum();
    if total > i32::MAX as u64 {
        return Err(Error::input(
            format!("the ranks would exchange {total} bytes at once; the limit is 2 GiB"),
            "Use fewer members or observations.",
        ));
    }

    let counts: Vec<i32> = lengths.iter().map(|&length| length as i32).collect();
    let mut starts = vec![0; counts.len()];
    for rank in 1..counts.len() {
        starts[rank] = starts[rank - 1] + counts[rank - 1];
    }

    // An empty vector of bytes points at address 1, which Open MPI takes for MPI_IN_PLACE. So each
    // buffer gets a spare byte.
    bytes.push(0);
    let mut all = vec![0u8; total as usize + 1];
    let mut partition = mpi::datatype::PartitionMut::new(&mut all[..], &counts[..], &starts[..]);
    world.all_gather_varcount_into(&bytes[..own_length], &mut partition);

    let part = |rank: usize| all[starts[rank] as usize..][..counts[rank] as usize].to_vec();
    Ok((0..counts.len()).map(part).collect())
}
