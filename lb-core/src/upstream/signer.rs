//! The value of a sticky cookie: a server's tag, the time, and a signature over both.
//!
//! A tag is a keyed hash of the pool and the server's id, so a client can read neither from it.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{
    model::{PoolName, ServerId, Timestamp},
    store::CookieKey,
};

const SIGNATURE_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub tag: u64,
    pub issued: Timestamp,
}

#[derive(Clone)]
pub(crate) struct Signer(Hmac<Sha256>);

impl Signer {
    pub fn new(key: &CookieKey) -> Self {
        // HMAC pads a key to a block with zeros. Doing so here leaves no length to be wrong.
        let mut block = [0; 64];
        block[..key.0.len()].copy_from_slice(&key.0);
        Self(Hmac::new(&block.into()))
    }

    pub fn tag(&self, pool: &PoolName, server: &ServerId) -> u64 {
        let hash = self.over("tag", format!("{pool}/{server}").as_bytes()).finalize().into_bytes();
        u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
    }

    /// A key for another use, from which this one cannot be found.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        self.over("key", purpose.as_bytes()).finalize().into_bytes().into()
    }

    pub fn seal(&self, Ticket { tag, issued }: Ticket) -> String {
        let content = [tag, issued.unix_millis()].map(u64::to_be_bytes).concat();
        let signature = self.over("cookie", &content).finalize().into_bytes();
        URL_SAFE_NO_PAD.encode([&content, &signature[..SIGNATURE_BYTES]].concat())
    }

    pub fn open(&self, value: &[u8]) -> Option<Ticket> {
        let mut bytes = [0; 16 + SIGNATURE_BYTES];
        URL_SAFE_NO_PAD.decode_slice(value, &mut bytes).ok().filter(|&read| read == bytes.len())?;
        let (content, signature) = bytes.split_at(16);
        self.over("cookie", content).verify_truncated_left(signature).ok()?;
        let [tag, issued] = [0, 1].map(|n| u64::from_be_bytes(content.as_chunks().0[n]));
        Some(Ticket { tag, issued: Timestamp::from_unix_millis(issued) })
    }

    fn over(&self, purpose: &str, content: &[u8]) -> Hmac<Sha256> {
        self.0.clone().chain_update(purpose).chain_update(content)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_untouched_value_opens_and_only_with_its_key() {
        let [signer, stranger] = [1, 2].map(|byte| Signer::new(&CookieKey([byte; 32])));
        let ticket = Ticket { tag: 7, issued: Timestamp::from_unix_millis(9) };
        let value = signer.seal(ticket).into_bytes();
        assert_eq!((signer.open(&value), stranger.open(&value)), (Some(ticket), None));
        for index in 0..value.len() {
            let mut forged = value.clone();
            forged[index] = if value[index] == b'A' { b'E' } else { b'A' };
            assert_eq!((signer.open(&forged), signer.open(&value[..index])), (None, None));
        }
        assert_eq!(signer.open(&value.repeat(2)), None);
    }
}
