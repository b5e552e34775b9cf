//! Browser sessions: a signed cookie that holds a role and an expiry time.
//!
//! The server stores nothing, so a session survives a restart. The signature covers the role's
//! token, so changing a token ends its sessions. The cookie reveals nothing about the token.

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
    pub expires_at: Timestamp,
    pub id: u64,
}

pub struct SessionSigner(pub [u8; 32]);

impl SessionSigner {
    /// Returns the cookie's value, or `None` if the role has no token.
    pub fn sign(&self, session: Session, tokens: &Tokens) -> Option<String> {
        let Session { role, expires_at, id } = session;
        let signature = self.mac(session, tokens)?.finalize().into_bytes();
        let signature = BASE64_URL_SAFE_NO_PAD.encode(signature);
        Some(format!("{}.{}.{id}.{signature}", role.name(), expires_at.unix_millis()))
    }

    pub fn verify(&self, cookie: &str, tokens: &Tokens) -> Option<Session> {
        let [role, expires_at, id, signature] = cookie.splitn(5, '.').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let session = Session {
            role: Role::ALL.into_iter().find(|known| known.name() == role)?,
            expires_at: Timestamp::from_unix_millis(expires_at.parse().ok()?),
            id: id.parse().ok()?,
        };
        let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
        self.mac(session, tokens)?.verify_slice(&signature).ok().map(|()| session)
    }

    fn mac(
        &self,
        Session { role, expires_at, id }: Session,
        tokens: &Tokens,
    ) -> Option<Hmac<Sha256>> {
        let fields = [role as u64, expires_at.unix_millis(), id].map(u64::to_be_bytes);
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).ok()?;
        Some(mac.chain_update(tokens.of(role)?.digest()).chain_update(fields.as_flattened()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_verifies_only_unmodified_and_with_its_own_key_and_token() {
        let tokens =
            |read: &str| Tokens::new(["a".parse().ok(), read.parse().ok(), None], None).unwrap();
        let session =
            Session { role: Role::Reader, expires_at: Timestamp::from_unix_millis(500), id: 7 };
        let cookie = SessionSigner([1; 32]).sign(session, &tokens("r")).unwrap();
        let verify =
            |key, cookie: &str, read| SessionSigner([key; 32]).verify(cookie, &tokens(read));
        assert_eq!(verify(1, &cookie, "r"), Some(session));
        assert_eq!(
            [verify(2, &cookie, "r"), verify(1, &cookie, "new"), verify(1, &cookie, "")],
            [None; 3]
        );
        for (original, forged) in [("read-only", "admin"), (".500.", ".900."), (".7.", ".8.")] {
            assert_eq!(verify(1, &cookie.replace(original, forged), "r"), None);
        }
    }
}
