// A program's log as shipping's source, and as its target.

#include <sys/mman.h>

#include "backend-xdp/recorders/log/logging_program.h"

namespace beaver::backend {
namespace {

class ProgramSource : public shipping::LogSource {
 public:
  ProgramSource(ProgramFinder find, std::string layout)
      : find_(std::move(find)), layout_(std::move(layout)) {}

  StatusOr<Description> Describe() override {
    ASSIGN_OR_RETURN(program_, find_());
    Description description{layout_};
    description.offer.set_origin(HistoryName(program_->page().origin));
    description.offer.set_born_empty(program_->page().recovered == 0);
    return description;
  }

  StatusOr<bool> Resume(const shipping::LogPosition& position) override {
    return program_->Holds(position);
  }

  StatusOr<shipping::StateAt> TakeCopy(const shipping::Pulse& pulse) override {
    return program_->TakeCopy(pulse);
  }

  StatusOr<std::string> Read(shipping::LogPosition& position, size_t most) override {
    ASSIGN_OR_RETURN(std::string bytes, program_->Read(position, most));
    position.offset += bytes.size();
    if (bytes.empty() && find_().value_or(nullptr) != program_)
      return Failure("the program has ended");
    return bytes;
  }

 private:
  const ProgramFinder find_;
  const std::string layout_;
  std::shared_ptr<LoggingProgram> program_;
};

class ProgramTarget : public shipping::LogTarget {
 public:
  ProgramTarget(ProgramFinder find, std::string layout, const std::stop_token& stop)
      : find_(std::move(find)),
        layout_(std::move(layout)),
        pulse_([stop] { return stop.stop_requested() ? Failure("it was stopped") : OkStatus(); }) {}

  StatusOr<std::string> Layout() override {
    RETURN_IF_ERROR(find_().status());
    return layout_;
  }

  StatusOr<uint64_t> CountItems() override {
    ASSIGN_OR_RETURN(const std::shared_ptr<LoggingProgram> program, find_());
    return program->page().recovered != 0 || program->page().end != 0 ? 1 : 0;
  }

  // The empty batch waits for whatever an earlier agent or thread has asked.
  StatusOr<std::optional<shipping::Place>> Attach() override {
    ASSIGN_OR_RETURN(program_, find_());
    unsent_.clear();
    promoted_ = false;
    if (!SendRecords(0).ok()) return std::nullopt;
    place_ = PlaceOfProgram();
    return place_;
  }

  Status Load(const shipping::Place& place, UniqueFd state) override {
    unsent_.clear();
    place_ = place;
    return program_
        ->Ask(wire::Message::Of(wire::Type::kLoadCopy, place.copy, place.offset), {state.get()},
              pulse_)
        .status();
  }

  Status Apply(std::string_view bytes) override {
    constexpr size_t kBatchBytes = 1 << 20;
    unsent_ += bytes;
    if (unsent_.size() < kBatchBytes) return OkStatus();
    size_t whole = 0;
    for (uint32_t size = 0;
         unsent_.copy(reinterpret_cast<char*>(&size), sizeof size, whole) == sizeof size &&
         whole + sizeof size + size <= unsent_.size();)
      whole += sizeof size + size;
    return whole == 0 ? OkStatus() : SendRecords(whole);
  }

  Status Settle() override {
    if (!unsent_.empty()) RETURN_IF_ERROR(SendRecords(unsent_.size()));
    return Check();
  }

  Status Check() override {
    if (program_->HasHungUp()) return Failure("the program has ended");
    return promoted_ || PlaceOfProgram() == place_
               ? OkStatus()
               : Failure("the program has appended records of its own; see beaver_is_standby");
  }

  StatusOr<CopyFinisher> BeginCopy() override {
    ASSIGN_OR_RETURN(shipping::StateAt copy, program_->TakeCopy(pulse_));
    RETURN_IF_ERROR(Check());
    return [file = std::make_shared<UniqueFd>(std::move(copy.file))](
               const std::stop_token&) -> StatusOr<UniqueFd> { return std::move(*file); };
  }

  Status Promote() override {
    promoted_ = true;
    return program_->Ask(wire::Message::Of(wire::Type::kPromote), {}, pulse_).status();
  }

 private:
  shipping::Place PlaceOfProgram() const {
    return {program_->page().applied_copy, program_->page().applied_offset};
  }

  Status SendRecords(size_t size) {
    lseek(batch_.get(), 0, SEEK_SET);
    RETURN_IF_ERROR(
        WriteAll(batch_.get(), std::string_view(unsent_).substr(0, size), "the records"));
    unsent_.erase(0, size);
    place_.offset += size;
    return program_->Ask(wire::Message::Of(wire::Type::kApply, size), {batch_.get()}, pulse_)
        .status();
  }

  const ProgramFinder find_;
  const std::string layout_;
  const shipping::Pulse pulse_;
  const UniqueFd batch_{memfd_create("beaver-records", MFD_CLOEXEC)};
  std::shared_ptr<LoggingProgram> program_;
  shipping::Place place_;
  std::string unsent_;
  bool promoted_ = false;  // From then on, the program may change its state by itself.
};

}  // namespace

std::unique_ptr<shipping::LogSource> MakeProgramSource(ProgramFinder find, std::string layout) {
  return std::make_unique<ProgramSource>(std::move(find), std::move(layout));
}

std::unique_ptr<shipping::LogTarget> MakeProgramTarget(ProgramFinder find, std::string layout,
                                                       const std::stop_token& stop) {
  return std::make_unique<ProgramTarget>(std::move(find), std::move(layout), stop);
}

}  // namespace beaver::backend
