//! A browser's session: a signed note of its role and its end.
//!
//! Nothing is stored, so it outlasts a restart. The signature covers the role's token, so changing
//! a token ends its sessions, and the cookie tells nothing of it.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use lb_core::model::Timestamp;
use sha2::Sha256;

use super::tokens::{Role, Tokens};

pub const LIFETIME: Duration = Duration::from_secs(7 * 24 * 60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub role: Role,
    pub ends: Timestamp,
    pub id: u64,
}

pub struct Sealer(pub [u8; 32]);

impl Sealer {
    /// `None` if the role has no token.
    pub fn seal(&self, session: Session, tokens: &Tokens) -> Option<String> {
        let Session { role, ends, id } = session;
        let signature = self.over(session, tokens)?.finalize().into_bytes();
        let signature = BASE64_URL_SAFE_NO_PAD.encode(signature);
        Some(format!("{}.{}.{id}.{signature}", role.name(), ends.unix_millis()))
    }

    pub fn open(&self, cookie: &str, tokens: &Tokens) -> Option<Session> {
        let [role, ends, id, signature] = cookie.splitn(5, '.').collect::<Vec<_>>()[..] else {
            return None;
        };
        let session = Session {
            role: Role::ALL.into_iter().find(|known| known.name() == role)?,
            ends: Timestamp::from_unix_millis(ends.parse().ok()?),
            id: id.parse().ok()?,
        };
        let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
        self.over(session, tokens)?.verify_slice(&signature).ok().map(|()| session)
    }

    fn over(&self, Session { role, ends, id }: Session, tokens: &Tokens) -> Option<Hmac<Sha256>> {
        let facts = [role as u64, ends.unix_millis(), id].map(u64::to_be_bytes);
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).ok()?;
        Some(mac.chain_update(tokens.of(role)?.digest()).chain_update(facts.as_flattened()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_opens_only_untouched_and_with_its_own_key_and_token() {
        let tokens =
            |read: &str| Tokens::new(["a".parse().ok(), read.parse().ok(), None], None).unwrap();
        let session = Session { role: Role::Reader, ends: Timestamp::from_unix_millis(500), id: 7 };
        let cookie = Sealer([1; 32]).seal(session, &tokens("r")).unwrap();
        let open = |key, cookie: &str, read| Sealer([key; 32]).open(cookie, &tokens(read));
        assert_eq!(open(1, &cookie, "r"), Some(session));
        assert_eq!(
            [open(2, &cookie, "r"), open(1, &cookie, "new"), open(1, &cookie, "")],
            [None; 3]
        );
        for (honest, forged) in [("read-only", "admin"), (".500.", ".900."), (".7.", ".8.")] {
            assert_eq!(open(1, &cookie.replace(honest, forged), "r"), None);
        }
    }
}
