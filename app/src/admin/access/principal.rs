//! An authenticated caller, and the checks of what it may do.

use std::{collections::BTreeSet, sync::Arc};

use lb_core::model::PoolName;

use super::{
    session::Session,
    tokens::{Digest, Permission, Role},
};
use crate::admin::problem::Problem;

#[derive(Clone)]
pub struct Principal {
    pub role: Role,
    pub(super) pools: Option<Arc<BTreeSet<PoolName>>>,
    /// The digest of the token that the caller used, directly or to sign in.
    pub(super) token: Option<Digest>,
    pub(super) session: Option<Session>,
}

impl Principal {
    pub fn check(&self, permission: Permission) -> Result<(), Problem> {
        let role = self.role.name();
        let refusal = || format!("the {role} token may not do this; use the admin token");
        self.role
            .has_permission(permission)
            .then_some(())
            .ok_or_else(|| Problem::forbidden(refusal()))
    }

    pub fn check_pool(&self, pool: &PoolName) -> Result<(), Problem> {
        let Some(pools) = self.pools.as_ref().filter(|pools| !pools.contains(pool)) else {
            return Ok(());
        };
        let pools = pools.iter().map(PoolName::as_str).collect::<Vec<_>>().join(", ");
        Err(Problem::forbidden(format!("this token is not for pool {pool}; it is for {pools}"))
            .in_field("pool"))
    }

    pub fn is_signed_in(&self) -> bool {
        self.session.is_some()
    }
}
