//! Finds out whether a container would end with this process. The kernel then kills every process
//! in it, including the new process of an upgrade.
//!
//! No interface says so, and it is inferred from the process tree.

use std::{fs, path::Path};

/// Linux gives the machine's own PID namespace this fixed number.
const HOST_NAMESPACE: &str = "pid:[4026531836]";
/// As process 1, these go on running when a child exits.
const LASTING_PROGRAMS: [&str; 11] = [
    "systemd",
    "init",
    "openrc-init",
    "runit",
    "runsvdir",
    "s6-svscan",
    "dinit",
    "procd",
    "pause",
    "sleep",
    "tail",
];
/// These run one command, and exit when it does.
const WRAPPERS: [&str; 9] =
    ["tini", "tini-static", "dumb-init", "catatonit", "su", "runuser", "sudo", "time", "timeout"];
const SHELLS: [&str; 6] = ["sh", "ash", "bash", "dash", "ksh", "zsh"];
/// Limits the walk up the tree, which is not read at one moment and so could hold a loop.
const MAX_ANCESTORS: usize = 32;

struct Process {
    id: u32,
    parent: u32,
    /// In clock ticks since the machine started.
    started: u64,
    /// Whether it is process 1 of its PID namespace.
    is_init: bool,
    arguments: Vec<String>,
}

/// Returns the name of the container's process 1, if that process will exit when this one does.
pub fn init_that_would_exit() -> Option<String> {
    if fs::read_link("/proc/self/ns/pid").ok()? == Path::new(HOST_NAMESPACE) {
        return None;
    }
    // The ids in /proc may be those of an outer namespace, so this process's id is read there too.
    let own_id = fs::read_link("/proc/self").ok()?.to_str()?.parse().ok()?;
    let ids =
        fs::read_dir("/proc").ok()?.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    let processes: Vec<_> = ids.filter_map(Process::read).collect();
    find_init_that_would_exit(own_id, &processes).map(|init| init.name().to_owned())
}

fn find_init_that_would_exit(id: u32, processes: &[Process]) -> Option<&Process> {
    let find = |id| processes.iter().find(|process| process.id == id);
    let mut process = find(id)?;
    for _ in 0..MAX_ANCESTORS {
        if process.is_init {
            return Some(process);
        }
        process = find(process.parent).filter(|parent| parent.exits_with(process, processes))?;
    }
    None
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        let read = |name| {
            let bytes = fs::read(format!("/proc/{id}/{name}")).ok()?;
            Some(String::from_utf8_lossy(&bytes).into_owned())
        };
        let (stat, status) = (read("stat")?, read("status")?);
        // These are the fields after the name, which may itself hold spaces and brackets.
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let inner_id = status.lines().find_map(|line| line.strip_prefix("NSpid:"));
        let inner_id = inner_id.and_then(|ids| ids.split_whitespace().last()?.parse().ok());
        Some(Self {
            id,
            parent: fields.get(1)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
            is_init: inner_id.unwrap_or(id) == 1,
            arguments: read("cmdline")?.split_terminator('\0').map(String::from).collect(),
        })
    }

    /// A login shell has a `-` before its name, and some programs add their state after theirs.
    fn name(&self) -> &str {
        let program = self.arguments.first().and_then(|first| first.split(' ').next());
        program.and_then(|path| path.rsplit('/').next()).unwrap_or_default().trim_start_matches('-')
    }

    fn exits_with(&self, child: &Self, processes: &[Self]) -> bool {
        let siblings = || processes.iter().filter(|process| process.parent == self.id);
        let order = |process: &Self| (process.started, process.id);
        let (name, mut operands) = (self.name(), self.arguments.iter().skip(1));
        if SHELLS.contains(&name) {
            // A shell with only options is interactive. A script waits for its latest command.
            return operands.any(|operand| !operand.starts_with('-'))
                && siblings().all(|other| order(other) <= order(child));
        }
        // Some container engines mount their wrapper as `init`, and give it the command after `--`.
        let is_lasting = LASTING_PROGRAMS.contains(&name) && !operands.any(|it| it == "--");
        // A wrapper's command is its first child. Any later children are orphans that it adopted.
        (WRAPPERS.contains(&name) || (self.is_init && !is_lasting))
            && siblings().all(|other| order(other) >= order(child))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `tree` lists the processes from process 1 on, each as its parent's id and its command.
    fn init_that_would_exit(tree: &str) -> Option<String> {
        let parse = |(line, id): (&str, u32)| {
            let mut words = line.split(' ');
            let parent = words.next().unwrap().parse().unwrap();
            let arguments = words.map(String::from).collect();
            Process { id, parent, started: 0, is_init: id == 1, arguments }
        };
        let processes: Vec<_> = tree.split(", ").zip(1..).map(parse).collect();
        let own = processes.iter().find(|process| process.name() == "steelyard").unwrap();
        find_init_that_would_exit(own.id, &processes).map(|init| init.name().to_owned())
    }

    #[test]
    fn a_container_ends_with_its_main_command() {
        for (tree, init) in [
            ("0 /sbin/docker-init -- steelyard, 1 steelyard", "docker-init"),
            ("0 /dev/init -- steelyard, 1 steelyard", "init"),
            ("0 /run/podman-init -- start, 1 tini -- start, 2 steelyard, 1 orphan", "podman-init"),
            ("0 dumb-init start, 1 /bin/sh start, 2 agent, 2 su lb, 4 steelyard", "dumb-init"),
            ("0 /bin/sh -c steelyard, 1 steelyard", "sh"),
        ] {
            assert_eq!(init_that_would_exit(tree).as_deref(), Some(init), "{tree}");
        }
    }

    #[test]
    fn it_outlives_a_service_or_a_command_that_was_started_by_hand() {
        for tree in [
            "0 /lib/systemd/systemd --system, 1 steelyard",
            "0 /sbin/init splash, 1 steelyard",
            "0 sleep infinity, 1 steelyard",
            "0 tini -- bash, 1 -bash, 2 steelyard",
            "0 tini -- app, 1 app, 1 steelyard",
            "0 tini -- app, 1 app, 0 steelyard",
            "0 tini -- make, 1 make, 2 steelyard",
            "0 bash test.sh, 1 steelyard, 1 curl",
        ] {
            assert_eq!(init_that_would_exit(tree), None, "{tree}");
        }
    }
}
