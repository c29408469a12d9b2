//! The SFTP recipe of the manual, with a real `sshd`.
