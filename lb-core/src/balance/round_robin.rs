//! Each server in turn, whatever its weight above 0.

use super::{Member, Strategy};

pub struct RoundRobin {
    members: Vec<Member>,
    /// The key picked last. Unlike an index, it keeps its meaning when members come and go.
    last: Option<u64>,
}

impl RoundRobin {
    pub fn new(members: &[Member]) -> Self {
        Self { members: members.to_vec(), last: None }
    }
}

impl Strategy for RoundRobin {
    fn pick(&mut self, eligible: &dyn Fn(usize) -> bool) -> Option<usize> {
        let next = self.members.partition_point(|member| Some(member.key) <= self.last);
        let index = (next..self.members.len())
            .chain(0..next)
            .find(|&index| !self.members[index].weight.is_zero() && eligible(index))?;
        self.last = Some(self.members[index].key);
        Some(index)
    }

    fn continued_with(&self, members: &[Member]) -> Box<dyn Strategy> {
        Box::new(Self { last: self.last, ..Self::new(members) })
    }
}
