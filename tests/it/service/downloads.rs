//! Downloads, and `intertr fetch`.
