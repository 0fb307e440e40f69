//! The cookies of one fetch. Some servers set one in a redirect, and expect it at the next step.

use cookie_store::CookieStore;
use ureq::http::HeaderMap;
use ureq::http::header::{COOKIE, SET_COOKIE};
use url::Url;

use super::credentials::secret;

#[derive(Default)]
pub struct Cookies(CookieStore);

impl Cookies {
    /// Keeps the cookies that an answer from `url` sets.
    pub fn keep(&mut self, url: &Url, answer: &HeaderMap) {
        for cookie in answer.get_all(SET_COOKIE).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok()) {
            // As in a browser, one that is malformed or for another site is ignored.
            let _ = self.0.parse(cookie, url);
        }
    }

    /// Adds the cookies for `url` to any that the user configured. A request may have only one such header.
    pub fn add_to(&self, url: &Url, request: &mut HeaderMap) {
        let configured = request.get(COOKIE).map(|value| value.as_bytes().to_vec());
        let set = self.0.get_request_values(url).map(|(name, value)| format!("{name}={value}").into_bytes());
        let all = configured.into_iter().chain(set).collect::<Vec<_>>().join(&b"; "[..]);
        if let Some(value) = secret(&all).filter(|value| !value.is_empty()) {
            request.insert(COOKIE, value);
        }
    }
}
