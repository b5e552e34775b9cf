//! The value of a sticky cookie: a server's tag, the time of issue, and a signature over both.
//!
//! A tag is a keyed hash of the pool and the server's id, so the cookie reveals neither.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{
    model::{PoolName, ServerId, Timestamp},
    store::CookieKey,
};

const SIGNATURE_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CookieValue {
    pub server_tag: u64,
    pub issued: Timestamp,
}

#[derive(Clone)]
pub(crate) struct CookieSigner(Hmac<Sha256>);

impl CookieSigner {
    pub fn new(key: &CookieKey) -> Self {
        // HMAC pads a key to one block with zeros. Padding here avoids the fallible constructor.
        let mut block = [0; 64];
        block[..key.0.len()].copy_from_slice(&key.0);
        Self(Hmac::new(&block.into()))
    }

    pub fn server_tag(&self, pool: &PoolName, server: &ServerId) -> u64 {
        let hash = self.mac("tag", format!("{pool}/{server}").as_bytes()).finalize().into_bytes();
        u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
    }

    /// Derives a key for `purpose`. The derived key does not reveal the cookie key.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        self.mac("key", purpose.as_bytes()).finalize().into_bytes().into()
    }

    pub fn sign(&self, CookieValue { server_tag, issued }: CookieValue) -> String {
        let content = [server_tag, issued.unix_millis()].map(u64::to_be_bytes).concat();
        let signature = self.mac("cookie", &content).finalize().into_bytes();
        URL_SAFE_NO_PAD.encode([&content, &signature[..SIGNATURE_BYTES]].concat())
    }

    pub fn verify(&self, value: &[u8]) -> Option<CookieValue> {
        let mut bytes = [0; 16 + SIGNATURE_BYTES];
        URL_SAFE_NO_PAD.decode_slice(value, &mut bytes).ok().filter(|&read| read == bytes.len())?;
        let (content, signature) = bytes.split_at(16);
        self.mac("cookie", content).verify_truncated_left(signature).ok()?;
        let [server_tag, issued] = [0, 1].map(|n| u64::from_be_bytes(content.as_chunks().0[n]));
        Some(CookieValue { server_tag, issued: Timestamp::from_unix_millis(issued) })
    }

    fn mac(&self, purpose: &str, content: &[u8]) -> Hmac<Sha256> {
        self.0.clone().chain_update(purpose).chain_update(content)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_untouched_value_verifies_and_only_with_its_key() {
        let [signer, stranger] = [1, 2].map(|byte| CookieSigner::new(&CookieKey([byte; 32])));
        let content = CookieValue { server_tag: 7, issued: Timestamp::from_unix_millis(9) };
        let value = signer.sign(content).into_bytes();
        assert_eq!((signer.verify(&value), stranger.verify(&value)), (Some(content), None));
        for index in 0..value.len() {
            let mut forged = value.clone();
            forged[index] = if value[index] == b'A' { b'E' } else { b'A' };
            assert_eq!((signer.verify(&forged), signer.verify(&value[..index])), (None, None));
        }
        assert_eq!(signer.verify(&value.repeat(2)), None);
    }
}
