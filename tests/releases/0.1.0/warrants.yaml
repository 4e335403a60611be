warrants:
  - id: in-a-file
    action: deny
    expires: 2120-01-01T00:00:00Z
    match: {subject: denied-by-file, not: {ip: 192.0.2.0/24}, path: /**}
