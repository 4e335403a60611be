//! Tests `bailiff init`.

use crate::support::*;

#[tokio::test]
async fn init_writes_files_that_validate_and_never_overwrites() {
    let folder = tempfile::tempdir().unwrap();
    let command =
        async |arguments: &[&str]| run(bailiff(folder.path(), None).args(arguments), "").await;
    assert_eq!(command(&["init"]).await.code, Some(0));
    assert_contains(&command(&["validate"]).await.stdout, "is valid");
    let config = std::fs::read_to_string(folder.path().join("bailiff.yaml")).unwrap();
    let again = command(&["init", "--audience", "other"]).await;
    assert_eq!(again.code, Some(1));
    assert_contains(&again.stderr, "exists already");
    assert_eq!(std::fs::read_to_string(folder.path().join("bailiff.yaml")).unwrap(), config);
}
