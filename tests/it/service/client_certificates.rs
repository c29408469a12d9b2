//! Clients' certificates.
