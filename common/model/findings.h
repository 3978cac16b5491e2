#pragma once

#include "beaver/v1/diagnosis.pb.h"
#include "common/rpc/credentials.h"

namespace beaver {

using Findings = google::protobuf::RepeatedPtrField<v1::Finding>;

inline v1::Finding& AddFinding(Findings& findings, v1::Severity severity, const std::string& check,
                               const std::string& problem, const std::string& remedy) {
  v1::Finding& finding = *findings.Add();
  finding.set_severity(severity);
  finding.set_check(check);
  finding.set_problem(problem);
  finding.set_remedy(remedy);
  return finding;
}

// For a member whose LastGood has this problem, if it is one.
inline void AddLastGoodFinding(Findings& findings, const std::string& problem) {
  if (problem.empty()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "state_dir",
             "it could not forward after a restart with no controller: " + problem,
             "set state_dir to a folder that it can write");
}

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
