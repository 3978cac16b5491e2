#include "backend-xdp/datapath/libbpf_log.h"

#include <absl/strings/str_split.h>
#include <bpf/libbpf.h>
#include <spdlog/spdlog.h>
#include <sys/utsname.h>

#include <cstring>

namespace beaver::backend {
namespace {

thread_local std::string* kept_warnings = nullptr;

int PrintFromLibbpf(libbpf_print_level level, const char* format, va_list arguments) {
  const bool keep = kept_warnings != nullptr && level == LIBBPF_WARN;
  const bool show = spdlog::should_log(spdlog::level::debug);
  char* text = nullptr;
  if ((!keep && !show) || vasprintf(&text, format, arguments) < 0) return 0;
  if (keep) *kept_warnings += text;
  if (show) std::fputs(text, stderr);
  std::free(text);
  return 0;
}

// Between the last `from` and the `to` that follows it. Empty if there is none.
std::string Between(const std::string& text, std::string_view from, std::string_view to) {
  const size_t found = text.rfind(from);
  if (found == std::string::npos) return "";
  const size_t start = found + from.size();
  return text.substr(start, text.find(to, start) - start);
}

// The log traces instructions, each under its line of source, and ends with the complaint and
// statistics.
std::string VerifierComplaint(const std::string& log) {
  std::string source;
  std::string complaint;
  for (const std::string& line :
       std::vector<std::string>(absl::StrSplit(log, '\n', absl::SkipEmpty()))) {
    if (line.starts_with("; ")) {
      source = line.substr(2);
    } else if (std::isdigit(line.front()) != 0) {
      complaint.clear();
    } else if (!line.starts_with("processed ")) {
      complaint += (complaint.empty() ? "" : "; ") + line;
    }
  }
  return source.empty() ? complaint : fmt::format("{}, at `{}`", complaint, source);
}

}  // namespace

LibbpfLog::LibbpfLog() {
  libbpf_set_print(PrintFromLibbpf);
  kept_warnings = &text_;
}

LibbpfLog::~LibbpfLog() { kept_warnings = nullptr; }

// The verifier refuses with EACCES, whose name would suggest a lack of privilege.
Status LibbpfLog::LoadError(int error_number) const {
  if (error_number == EPERM) {
    return SystemError(EPERM, "loading BPF needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN");
  }
  utsname system{};
  uname(&system);
  const std::string log = Between(text_, "-- BEGIN PROG LOAD LOG --\n", "-- END PROG LOAD LOG --");
  if (log.empty()) {
    return Failure("Linux {} cannot load the BPF programs: {}", system.release,
                   text_.empty() ? std::strerror(error_number) : text_.substr(0, text_.find('\n')));
  }
  return Failure("the verifier of Linux {} refuses the BPF program {}: {}", system.release,
                 Between(text_, "prog '", "'"), VerifierComplaint(log));
}

std::string LibbpfLog::KernelReason(int error_number) const {
  const std::string said = Between(std::exchange(text_, {}), "Kernel error message: ", "\n");
  return said.empty() ? std::strerror(error_number) : said;
}

}  // namespace beaver::backend
