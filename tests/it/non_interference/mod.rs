//! A party learns nothing from data that it has no right to.
