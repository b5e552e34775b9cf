//! Processes pinned to a core, and the CPU time that they use.

use std::{
    ffi::OsStr,
    fs,
    process::{Child, Command},
    time::Duration,
};

use rustix::thread::{CpuSet, sched_getaffinity};

use crate::Result;

/// The first and the last core that this process may use.
pub fn two_cores() -> Result<(usize, usize)> {
    let allowed = sched_getaffinity(None)?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    Ok(cores.next().zip(cores.next_back()).ok_or("the benchmark needs two cores")?)
}

pub fn cpu_model() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    model.map_or("an unknown CPU", |(_, model)| model).to_owned()
}

/// `taskset` becomes the program, so the child's id is the program's.
pub fn pinned(program: impl AsRef<OsStr>, core: usize) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", &core.to_string()]).arg(program);
    command
}

/// Ends when dropped.
pub struct Running(pub Child);

impl Running {
    /// User and system time, of all its threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        // utime and stime are the 12th and 13th fields after the name, which may hold spaces.
        let fields = stat.rsplit_once(") ").ok_or("unreadable /proc/PID/stat")?.1.split(' ');
        let ticks =
            fields.skip(11).take(2).map(str::parse::<u64>).sum::<std::result::Result<u64, _>>()?;
        Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only for a process that is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
