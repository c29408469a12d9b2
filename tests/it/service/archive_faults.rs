//! An archive that is not as it should be.
