#pragma once

#include "common/metrics.h"
#include "common/model/findings.h"
#include "common/rpc/credentials.h"

namespace beaver {

// `credentials` is null with no TLS.
inline void AddTlsFinding(Findings& findings, CredentialsFile* credentials) {
  if (credentials == nullptr) {
    AddFinding(findings, v1::SEVERITY_ADVICE, "tls", "it runs with no encryption or authentication",
               "set tls in its file; see \"beaverctl pki\"");
  } else if (const std::string problem = credentials->Problem(); !problem.empty()) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "tls", problem,
               "replace the file with one from \"beaverctl pki issue\"");
  }
}

// `use` is "beaver" or "etcd".
inline void AddExpiryMetric(Metrics& metrics, CredentialsFile* credentials,
                            const char* use = "beaver") {
  if (credentials == nullptr) return;
  const std::chrono::duration<double> end =
      credentials->Current()->certificate.not_after.time_since_epoch();
  metrics.AddGauge(
      {"certificate_expiry_timestamp_seconds", "When the daemon's own certificate ends."},
      {{"use", use}}, end.count());
}

}  // namespace beaver
