//! Decides whether a server's certificate is trusted.

use std::io;
use std::path::Path;
use std::sync::Arc;

use collectionfs_common::error::may_pass;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The usual check of a chain. A certificate that is itself among the trusted ones also passes, as
/// it does for curl, in two forms that `openssl req -x509` makes and `rustls` refuses: marked as an
/// authority, or with the host only in its common name. Its dates and its host still count.
#[derive(Debug)]
pub struct TrustedRoots {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl TrustedRoots {
    /// Loads the certificates from `ca_bundle`, or else `SSL_CERT_FILE` and `SSL_CERT_DIR`, or else the system's certificates.
    pub fn load(ca_bundle: Option<&Path>, provider: Arc<CryptoProvider>) -> io::Result<Self> {
        let found = match ca_bundle {
            Some(file) => rustls_native_certs::load_certs_from_paths(Some(file), None),
            None => rustls_native_certs::load_native_certs(),
        };
        let mut reason = String::new();
        for error in found.errors {
            reason = format!(" ({error})");
            if let rustls_native_certs::ErrorKind::Io { inner, .. } = error.kind
                && may_pass(&inner)
            {
                return Err(inner);
            }
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs.iter().cloned());
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        let none = |_| io::Error::new(io::ErrorKind::InvalidData, format!("found no CA certificates{reason}"));
        Ok(Self { usual: usual.map_err(none)?, trusted: found.certs })
    }
}

impl ServerCertVerifier for TrustedRoots {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, intermediates, host, ocsp, now) {
            Err(Error::InvalidCertificate(reason)) if is_forgivable(&reason) && self.trusted.contains(certificate) => {
                check_host(certificate, host).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// Whether this is one of the two errors that [`TrustedRoots`] forgives. `rustls` checks the dates before either.
fn is_forgivable(reason: &CertificateError) -> bool {
    match reason {
        CertificateError::Other(other) => matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)),
        other => matches!(other, CertificateError::NotValidForNameContext { .. }),
    }
}

/// Checks that a certificate is for `host`. The common name counts only where there is no alternative name (RFC 6125,
/// 6.4.4).
fn check_host(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> Result<(), Error> {
    match verify_server_name(&ParsedCertificate::try_from(certificate)?, host) {
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty() && has_common_name(certificate, &host.to_str()) =>
        {
            Ok(())
        }
        verdict => verdict,
    }
}

fn has_common_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    // In DER: the attribute's identifier, 2.5.4.3, then a string's type, length and text.
    let is_it = |attribute: &[u8]| match attribute {
        [6, 3, 0x55, 4, 3, _, length, text @ ..] => {
            usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes())
        }
        _ => false,
    };
    webpki::EndEntityCert::try_from(certificate).is_ok_and(|parsed| parsed.subject().windows(7 + name.len()).any(is_it))
}
