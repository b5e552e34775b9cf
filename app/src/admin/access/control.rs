//! Checks tokens and session cookies, and keeps the state that those checks need.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use axum::http::{HeaderMap, StatusCode, header};
use lb_core::{http::cookie, model::Timestamp};

use super::{
    attempts::Attempts,
    principal::Principal,
    session::{Session, SessionSigner},
    tokens::{self, Role, Token, Tokens},
};
use crate::admin::{lock::lock, problem::Problem};

const MAX_SIGNED_OUT: usize = 4096;

pub struct Access {
    tokens: Mutex<Arc<Tokens>>,
    attempts: Mutex<Attempts>,
    pub(super) signer: SessionSigner,
    /// The name of the session cookie.
    pub(super) cookie: String,
    /// The ids of sessions that were signed out before they expired.
    signed_out: Mutex<VecDeque<u64>>,
}

impl Access {
    pub fn new(tokens: Tokens, key: [u8; 32], cookie: String) -> Self {
        let (attempts, signed_out) = Default::default();
        Self {
            tokens: Arc::new(tokens).into(),
            attempts,
            signer: SessionSigner(key),
            cookie,
            signed_out,
        }
    }

    pub fn tokens(&self) -> Arc<Tokens> {
        lock(&self.tokens).clone()
    }

    pub fn set_tokens(&self, tokens: Tokens) {
        *lock(&self.tokens) = Arc::new(tokens);
    }

    /// Returns false once the principal's token has changed or its session has ended. Long-lived
    /// connections, such as `/ws`, check this repeatedly.
    pub fn is_still_valid(&self, principal: &Principal) -> bool {
        let is_active = |session: Session| {
            Timestamp::from(SystemTime::now()) < session.expires_at
                && !lock(&self.signed_out).contains(&session.id)
        };
        self.tokens().of(principal.role).map(Token::digest) == principal.token.as_ref()
            && principal.session.is_none_or(is_active)
    }

    pub(super) fn identify(
        &self,
        headers: &HeaderMap,
        caller: IpAddr,
    ) -> Result<Principal, Problem> {
        let tokens = self.tokens();
        let principal = |role, session| Principal {
            role,
            pools: tokens.pools(role),
            token: tokens.of(role).map(Token::digest).copied(),
            session,
        };
        if !tokens.are_set() {
            return Ok(principal(Role::Admin, None));
        }
        if let Some(presented) = bearer(headers) {
            return self
                .authenticate(&tokens, presented, caller, false)
                .map(|role| principal(role, None));
        }
        let sessions = self.sessions(headers, &tokens).map(|it| principal(it.role, Some(it)));
        sessions.into_iter().find(|principal| self.is_still_valid(principal)).ok_or_else(|| {
            let advice = "this needs a token; send it as `Authorization: Bearer`, or sign in";
            Problem::new(StatusCode::UNAUTHORIZED, advice)
        })
    }

    /// Returns the role of the presented token.
    ///
    /// `is_typed` means that a person entered the token. A repeated wrong token then counts as a
    /// new guess each time, because no program is resending it.
    pub(super) fn authenticate(
        &self,
        tokens: &Tokens,
        presented: &str,
        caller: IpAddr,
        is_typed: bool,
    ) -> Result<Role, Problem> {
        let (mut attempts, now) = (lock(&self.attempts), Instant::now());
        attempts.lockout(caller, now).map_or(Ok(()), |wait| Err(too_many(wait)))?;
        let presented = tokens::digest(presented.trim().as_bytes());
        tokens.role_of(&presented).ok_or_else(|| {
            let wait =
                attempts.fail(caller, if is_typed { rand::random() } else { presented }, now);
            wait.map(too_many).unwrap_or_else(|| {
                tracing::warn!("{caller} offered a wrong token");
                Problem::with_advice(
                    StatusCode::UNAUTHORIZED,
                    "that token is not right",
                    "check it",
                )
            })
        })
    }

    fn sessions(&self, headers: &HeaderMap, tokens: &Tokens) -> impl Iterator<Item = Session> {
        cookie::values(headers, &self.cookie)
            .filter_map(|value| self.signer.verify(str::from_utf8(value).ok()?, tokens))
    }

    pub(super) fn sign_out(&self, headers: &HeaderMap) {
        for session in self.sessions(headers, &self.tokens()) {
            let mut ids = lock(&self.signed_out);
            ids.retain(|&id| id != session.id);
            ids.push_front(session.id);
            ids.truncate(MAX_SIGNED_OUT);
        }
    }
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, presented) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(presented)
}

fn too_many(wait: Duration) -> Problem {
    let seconds = wait.as_secs() + 1;
    let cause = "too many wrong tokens have come from your address";
    let advice = format!("try again in {seconds} s");
    Problem::with_advice(StatusCode::TOO_MANY_REQUESTS, cause, &advice).retry_after(seconds)
}
