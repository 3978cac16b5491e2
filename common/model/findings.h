#pragma once

#include "beaver/v1/diagnosis.pb.h"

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

}  // namespace beaver
