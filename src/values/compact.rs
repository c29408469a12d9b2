//! For `#[serde(with)]` in what a view holds millions of. Dates and times are numbers, since spelling them is slow.

pub mod date {
    use chrono::{Datelike, NaiveDate};
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(date: &NaiveDate, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i32(date.num_days_from_ce())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NaiveDate, D::Error> {
        NaiveDate::from_num_days_from_ce_opt(i32::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("no date"))
    }
}

pub mod day {
    use serde::{Deserializer, Serializer};

    use crate::values::WorkingDay;

    pub fn serialize<S: Serializer>(day: &WorkingDay, serializer: S) -> Result<S::Ok, S::Error> {
        super::date::serialize(&day.date(), serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<WorkingDay, D::Error> {
        super::date::deserialize(deserializer).map(WorkingDay::on_or_before)
    }
}

pub mod moment {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    use crate::values::time::Timestamp;

    pub fn serialize<S: Serializer>(moment: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
        (moment.timestamp(), moment.timestamp_subsec_nanos()).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
        let (seconds, nanoseconds) = Deserialize::deserialize(deserializer)?;
        Timestamp::from_timestamp(seconds, nanoseconds).ok_or_else(|| de::Error::custom("no time"))
    }
}

pub mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(value: &Arc<T>, serializer: S) -> Result<S::Ok, S::Error> {
        T::serialize(value, serializer)
    }

    pub fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<T>, D::Error> {
        T::deserialize(deserializer).map(Arc::new)
    }
}
