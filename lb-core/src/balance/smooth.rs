//! Smooth weighted round-robin: shares by weight, with each server's turns spread evenly.
//!
//! At every pick each eligible server earns its weight in credit. The richest is chosen, and pays
//! what all of them earned. The credits are the rotation's whole position.

use super::{Member, Strategy};

pub struct SmoothWeighted {
    accounts: Vec<Account>,
}

struct Account {
    key: u64,
    weight: i64,
    credit: i64,
}

impl SmoothWeighted {
    pub fn new(members: &[Member]) -> Self {
        let open = |member: &Member| Account {
            key: member.key,
            weight: member.weight.thousandths().into(),
            credit: 0,
        };
        Self { accounts: members.iter().map(open).collect() }
    }

    fn total_weight(&self) -> i128 {
        self.accounts.iter().map(|account| i128::from(account.weight)).sum()
    }

    fn account(&self, key: u64) -> Option<&Account> {
        let index = self.accounts.binary_search_by_key(&key, |account| account.key).ok()?;
        self.accounts.get(index)
    }
}

impl Strategy for SmoothWeighted {
    fn pick(&mut self, eligible: &dyn Fn(usize) -> bool) -> Option<usize> {
        let mut earned = 0;
        let mut richest: Option<(usize, i64)> = None;
        for (index, account) in self.accounts.iter_mut().enumerate() {
            if account.weight == 0 || !eligible(index) {
                continue;
            }
            account.credit += account.weight;
            earned += account.weight;
            if richest.is_none_or(|(_, credit)| account.credit > credit) {
                richest = Some((index, account.credit));
            }
        }
        let (index, _) = richest?;
        self.accounts[index].credit -= earned;
        Some(index)
    }

    fn continued_with(&self, members: &[Member]) -> Box<dyn Strategy> {
        let mut next = Self::new(members);
        let (old_total, new_total) = (self.total_weight(), next.total_weight());
        if old_total == 0 || new_total == 0 {
            return Box::new(next);
        }
        // One turn costs the total weight. If that shrinks and the credits do not, a server that
        // was owed half a turn is suddenly owed hundreds, and gets them in a burst.
        let scale = new_total.min(old_total);
        for account in next.accounts.iter_mut().filter(|account| account.weight > 0) {
            let credit = self.account(account.key).map_or(0, |old| old.credit);
            account.credit = (i128::from(credit) * scale / old_total) as i64;
        }
        // Those who left took their credit along. Sharing out the difference puts the sum back at
        // zero, where a newcomer starts.
        let surplus: i128 = next.accounts.iter().map(|account| i128::from(account.credit)).sum();
        for account in &mut next.accounts {
            account.credit -= (surplus * i128::from(account.weight) / new_total) as i64;
        }
        Box::new(next)
    }
}
