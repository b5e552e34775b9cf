//! Processes pinned to a core, and the CPU time and memory that they use.

use std::{
    collections::HashMap,
    ffi::{OsStr, OsString},
    fs, io,
    net::TcpListener,
    process::{Child, Command},
    time::Duration,
};

use rustix::{
    process::{Pid, Resource, getrlimit, setrlimit},
    thread::{CpuSet, sched_getaffinity, sched_setaffinity},
};

use crate::Result;

/// The first and the last core that this process may use.
pub fn two_cores() -> Result<(usize, usize)> {
    let allowed = sched_getaffinity(None)?;
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    Ok(cores.next().zip(cores.next_back()).ok_or("the benchmark needs two cores")?)
}

pub fn pin_to_core(core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    Ok(sched_setaffinity(None, &only)?)
}

/// Child processes inherit the raised limit.
pub fn raise_descriptor_limit() -> Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, limit)?)
}

pub fn cpu_model() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    model.map_or("an unknown CPU", |(_, model)| model).to_owned()
}

pub fn free_ports<const N: usize>() -> io::Result<[u16; N]> {
    let mut held = Vec::new();
    let mut ports = [0; N];
    for port in &mut ports {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}

/// `taskset` execs the program, so the child's pid is the program's pid.
pub fn pinned(program: impl AsRef<OsStr>, core: usize) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", &core.to_string()]).arg(program);
    command
}

/// A child process that is killed when this guard is dropped.
pub struct ChildGuard(pub Child);

/// Each thread's name and its user and system time so far, by thread id.
pub struct CpuTime(HashMap<OsString, (String, Duration)>);

impl ChildGuard {
    pub fn cpu_time(&self) -> Result<CpuTime> {
        let mut threads = HashMap::new();
        for thread in fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let thread = thread?;
            let name = fs::read_to_string(thread.path().join("comm"))?;
            // `schedstat` counts nanoseconds, while `stat` counts only hundredths of a second.
            let times = fs::read_to_string(thread.path().join("schedstat"))?;
            let on_cpu = times.split(' ').next().unwrap_or_default().parse()?;
            threads.insert(thread.file_name(), (name, Duration::from_nanos(on_cpu)));
        }
        Ok(CpuTime(threads))
    }

    pub fn resident_kib(&self) -> Result<f64> {
        resident_kib(Pid::from_child(&self.0))
    }
}

pub fn descriptors(pid: Pid) -> Result<usize> {
    Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.count())
}

pub fn resident_kib(pid: Pid) -> Result<f64> {
    let memory = fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
    let line = memory.lines().find_map(|line| line.strip_prefix("Rss:")?.strip_suffix("kB"));
    Ok(line.ok_or("no Rss in /proc/PID/smaps_rollup")?.trim().parse()?)
}

impl CpuTime {
    /// The CPU time used since `earlier` by the threads whose name begins with `prefix`.
    pub fn since(&self, earlier: &Self, prefix: &str) -> Duration {
        let before = |id| earlier.0.get(id).map_or(Duration::ZERO, |(_, time)| *time);
        let threads = self.0.iter().filter(|(_, (name, _))| name.starts_with(prefix));
        threads.map(|(id, (_, time))| time.saturating_sub(before(id))).sum()
    }
}

impl Drop for ChildGuard {
    fn drop(&mut self) {
        // Both calls fail only if the process is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
