//! The three tokens, and what each lets its holder do.

use std::{collections::BTreeSet, str::FromStr, sync::Arc};

use lb_core::model::{InvalidValue, PoolName};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;

pub type Digest = [u8; 32];

/// A secret token. It does not implement `Debug`, so it cannot end up in a log by accident.
#[derive(Clone)]
pub struct Token {
    text: String,
    /// Tokens are compared by digest, so timing reveals nothing about them, not even their length.
    digest: Digest,
}

pub fn digest(text: &[u8]) -> Digest {
    Sha256::digest(text).into()
}

impl Token {
    pub fn reveal(&self) -> &str {
        &self.text
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }
}

impl FromStr for Token {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let text = text.trim();
        if (1..=1024).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic()) {
            return Ok(Self { text: text.to_owned(), digest: digest(text.as_bytes()) });
        }
        Err(InvalidValue::new("a token is one word of ASCII; `openssl rand -hex 24` makes one"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Admin,
    Reader,
    Registrar,
}

/// The permission that a route requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Public,
    Read,
    Register,
    Admin,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Admin, Self::Reader, Self::Registrar];

    pub fn has_permission(self, permission: Permission) -> bool {
        matches!(
            (self, permission),
            (Self::Admin, _)
                | (_, Permission::Public)
                | (Self::Reader, Permission::Read)
                | (Self::Registrar, Permission::Register)
        )
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Reader => "read-only",
            Self::Registrar => "register-only",
        }
    }

    pub const fn variable(self) -> &'static str {
        match self {
            Self::Admin => "STEELYARD_ADMIN_TOKEN",
            Self::Reader => "STEELYARD_READ_TOKEN",
            Self::Registrar => "STEELYARD_REGISTER_TOKEN",
        }
    }
}

/// The configured tokens. If none is set, every caller is an admin.
#[derive(Clone, Default)]
pub struct Tokens {
    /// In the order of [`Role::ALL`].
    by_role: [Option<Token>; 3],
    /// The pools that the register-only token is limited to.
    pools: Option<Arc<BTreeSet<PoolName>>>,
}

impl Tokens {
    pub fn new(
        by_role: [Option<Token>; 3],
        pools: Option<Vec<PoolName>>,
    ) -> Result<Self, InvalidValue> {
        let digests: Vec<_> = by_role.iter().flatten().map(Token::digest).collect();
        let problem = match &by_role {
            [None, ..] if !digests.is_empty() => {
                "there is a lesser token, but none for the admin; set STEELYARD_ADMIN_TOKEN too"
            }
            _ if digests.iter().collect::<BTreeSet<_>>().len() < digests.len() => {
                "two of them are the same; `openssl rand -hex 24` makes another"
            }
            [_, _, None] if pools.is_some() => {
                "pools are named for the register-only token, and there is none; set \
                 STEELYARD_REGISTER_TOKEN"
            }
            _ => {
                let pools = pools.map(|pools| Arc::new(pools.into_iter().collect()));
                return Ok(Self { by_role, pools });
            }
        };
        Err(InvalidValue::new(problem))
    }

    pub fn are_set(&self) -> bool {
        self.of(Role::Admin).is_some()
    }

    pub fn of(&self, role: Role) -> Option<&Token> {
        self.by_role[role as usize].as_ref()
    }

    pub fn pools(&self, role: Role) -> Option<Arc<BTreeSet<PoolName>>> {
        self.pools.clone().filter(|_| role == Role::Registrar)
    }

    /// Compares with every token even after a match, so that timing reveals nothing.
    pub fn role_of(&self, presented: &Digest) -> Option<Role> {
        let matches =
            |role| self.of(role).is_some_and(|token| token.digest.ct_eq(presented).into());
        Role::ALL.map(|role| matches(role).then_some(role)).into_iter().flatten().next()
    }
}
