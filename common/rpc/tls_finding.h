#pragma once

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

}  // namespace beaver
