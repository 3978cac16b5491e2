// The agent among other tools and devices. tests/vm has what needs a guest's kernel, such as VLANs.

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <net/if.h>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/devices/tcx.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

// It lets every packet pass, and no later program see it.
UniqueFd ForeignProgram(bpf_prog_type type) {
  const std::array<bpf_insn, 2> code = {
      {{.code = BPF_ALU64 | BPF_MOV | BPF_K, .imm = type == BPF_PROG_TYPE_XDP ? XDP_PASS : 0},
       {.code = BPF_JMP | BPF_EXIT}}};
  return UniqueFd(bpf_prog_load(type, "foreign", "", code.data(), code.size(), nullptr));
}

class DevicesTest : public LabTest {
 protected:
  void SetUp() override { StartLab({.slbs = 1, .backends = 1}); }

  std::string Shell(const std::string& script) const {
    return MustOn("backend0", {"sh", "-ec", script});
  }

  void OnEth0(const std::function<Status(int)>& task) const {
    Must(lab().Enter("backend0", [&] { return task(static_cast<int>(if_nametoindex("eth0"))); }));
  }

  std::optional<backend::TcxPrograms> Tcx() const {
    std::optional<backend::TcxPrograms> programs;
    OnEth0([&](int device) {
      programs = backend::ListTcx(device);
      return OkStatus();
    });
    return programs;
  }

  // A call to its own VIP shows whether the backend stamps.
  void ExpectStamps() const {
    AwaitVerdict("accepted");
    const uint64_t before = Counter("backend0", "wrapped");
    Await("the stamps to be counted", [&] {
      EXPECT_EQ(Fetch(1, "backend0").size(), 1);
      return Counter("backend0", "wrapped") > before;
    });
    EXPECT_EQ(Counter("backend0", "bypass_stamped_zero"), 0);
  }

  void ExpectNoProgramLeft(const std::string& device = "eth0") const {
    Must(lab().Stop("backend0"));
    EXPECT_THAT(
        Shell(fmt::format("ip link; tc filter show dev {0} egress; tc filter show dev {0} ingress",
                          device)),
        Not(AnyOf(HasSubstr("xdp"), HasSubstr("beaver_"))));
  }

  // The change falls between the first switch and the backend's cut, unseen by the stopped agent.
  v1::Snapshot RoundAround(const std::function<void()>& change) const {
    const uint64_t before = AwaitVerdict("accepted").sid();
    Freeze(DaemonOf("backend0"));
    auto round = std::async(std::launch::async, [this] { return OneRound(); });
    Await("the round", [&] { return Must(admin().GetStatus()).groups(0).sid() > before; });
    Fetch(1);
    change();
    DaemonOf("backend0").Signal(SIGCONT);
    return round.get();
  }
};

TEST_F(DevicesTest, AnIngressQdiscNeverGetsTheEgressProgram) {
  Must(lab().Stop("backend0"));
  Shell("tc qdisc del dev eth0 clsact; tc qdisc add dev eth0 ingress");
  Must(lab().Start("backend0"));
  ExpectStamps();
  EXPECT_THAT(Shell("tc filter show dev eth0 ingress"), Not(HasSubstr("beaver_")));
  ExpectNoProgramLeft();
}

TEST_F(DevicesTest, ASharedEgressBlockIsLeftAlone) {
  if (!Tcx()) GTEST_SKIP() << "NOT TESTED: this kernel has no tcx";
  Must(lab().Stop("backend0"));
  Shell("tc qdisc del dev eth0 clsact; tc qdisc add dev eth0 egress_block 5 clsact");
  Must(lab().Start("backend0"));
  ExpectStamps();
  EXPECT_EQ(Shell("tc filter show block 5"), "");
}

TEST_F(DevicesTest, TheTcProgramIsPutBackAndGoesAheadOfOtherFilters) {
  Shell("tc qdisc del dev eth0 clsact");
  ExpectStamps();
  EXPECT_THAT(Shell("tc filter show dev eth0 egress"), HasSubstr("pref 48807 bpf"));
  Shell("tc filter add dev eth0 egress priority 7 u32 match u32 0 0 classid 1:1");
  ExpectStamps();
  Must(lab().Restart("backend0", SIGKILL));
  ExpectStamps();
  EXPECT_EQ(Counter("backend0", "unwrappable"), 0);  // So it does not run twice.
  ExpectNoProgramLeft();
  EXPECT_THAT(Tcx().value_or(backend::TcxPrograms()).ids, IsEmpty());
  EXPECT_THAT(Shell("tc filter show dev eth0 egress"), HasSubstr("pref 7 u32"));
}

TEST_F(DevicesTest, AFilterThatCameAndWentRejectsTheRound) {
  const v1::Snapshot snapshot = RoundAround([&] {
    Shell(
        "tc filter add dev eth0 egress priority 7 u32 match u32 0 0 classid 1:1; "
        "tc filter del dev eth0 egress priority 7");
  });
  EXPECT_EQ(VerdictOf(snapshot), "bypass backend0");
  EXPECT_THAT(snapshot.detail(), HasSubstr("did not run first"));
}

TEST_F(DevicesTest, ATcxProgramRejectsTheRoundAndIsThenOvertaken) {
  if (!Tcx()) GTEST_SKIP() << "NOT TESTED: this kernel has no tcx";
  const UniqueFd foreign = ForeignProgram(BPF_PROG_TYPE_SCHED_CLS);
  const auto prepend = [&](int device) { return backend::PrependTcx(device, foreign.get()); };
  const auto remove = [&](int device) {
    return backend::RemoveTcx(device, backend::ListTcx(device).value().ids.front());
  };
  EXPECT_EQ(VerdictOf(RoundAround([&] {
              OnEth0(prepend);
              OnEth0(remove);
            })),
            "bypass backend0");
  OnEth0(prepend);
  const uint32_t theirs = Tcx().value().ids.back();
  ExpectStamps();
  EXPECT_THAT(Tcx().value().ids, ElementsAre(Not(theirs), theirs));
  ExpectNoProgramLeft();
  EXPECT_THAT(Tcx().value().ids, ElementsAre(theirs));
}

TEST_F(DevicesTest, AnotherXdpProgramIsRefusedAndLeftInPlace) {
  const UniqueFd foreign = ForeignProgram(BPF_PROG_TYPE_XDP);
  OnEth0([&](int device) {
    return bpf_xdp_attach(device, foreign.get(), 0, nullptr) == 0 ? OkStatus() : ErrnoError("XDP");
  });
  const std::string refusal = "eth0 already has the XDP program \"foreign\"";
  Await("the refusal", [&] { return Member("backend0").problem().starts_with(refusal); });
  EXPECT_NE(VerdictOf(OneRound()), "accepted");
  Must(lab().Stop("backend0"));
  EXPECT_THAT(ErrorOf(lab().Start("backend0")), HasSubstr(refusal));
  EXPECT_THAT(Shell("ip link show eth0"), HasSubstr("prog/xdp"));
}

// As mlx5 does with jumbo frames.
TEST_F(DevicesTest, XdpTurnsGenericIfTheDriverHidesHeaders) {
  int result = 0;
  OnEth0([&](int device) {
    uint32_t id = 0;
    bpf_xdp_query_id(device, 0, &id);
    const Bytes frame = Frame(IpPacket{.payload = Bytes(1000)}.Build());
    const xdp_md context{.data_end = 14, .ingress_ifindex = static_cast<uint32_t>(device)};
    backend::BpfOptions<bpf_test_run_opts> run;
    run.data_in = frame.data();
    run.data_size_in = frame.size();
    run.ctx_in = &context;
    run.ctx_size_in = sizeof context;
    result = bpf_prog_test_run_opts(UniqueFd(bpf_prog_get_fd_by_id(id)).get(), &run);
    return OkStatus();
  });
  if (result == -EINVAL) GTEST_SKIP() << "NOT TESTED: this kernel cannot make a short first buffer";
  for (int run = 0; run < 2; ++run) {
    Await("the doctor to say why", [&] {
      return Ctl({"doctor"}).out.find("keeps headers out of the first") != std::string::npos;
    });
    EXPECT_EQ(Member("backend0").datapath(), "xdp_generic");
    EXPECT_EQ(Fetch(1).size(), 1);
    Must(lab().Restart("backend0"));
  }
}

TEST_F(DevicesTest, TheProgramsFollowTheStackAndDetachFindsThemAll) {
  Shell(
      "ip link add br0 address $(cat /sys/class/net/eth0/address) up type bridge mcast_snooping 0; "
      "ip link set eth0 master br0; ip address flush dev eth0; "
      "ip address add 198.18.1.10/24 dev br0; ip route add default via 198.18.1.1");
  ExpectStamps();
  EXPECT_EQ(Shell("cd /proc/sys/net/ipv4/conf; cat eth0/arp_ignore br0/arp_ignore"), "0\n1\n");
  EXPECT_EQ(Member("backend0").datapath(), "xdp_native");
  EditSettings("backend0", "[eth0]", "[br0]");
  ExpectStamps();
  EXPECT_THAT(Shell("ip link show eth0"), Not(HasSubstr("xdp")));
  EXPECT_THAT(Ctl({"doctor"}).out, HasSubstr("Underlying driver does not support XDP"));

  std::filesystem::remove(FolderOf("backend0") / "state/backend0.changes");
  EXPECT_THAT(ErrorOf(lab().Stop("backend0")), HasSubstr("for lack of their record"));
  EXPECT_THAT(Shell("ip link; tc filter show dev br0 egress"),
              Not(AnyOf(HasSubstr("xdp"), HasSubstr("beaver_"))));
}

TEST_F(DevicesTest, DetachRestoresARenamedInterface) {
  Must(lab::EndProcesses({DaemonOf("backend0")}, SIGKILL));
  Shell("ip link set eth0 down; ip link set eth0 name lan0 up");
  ExpectNoProgramLeft("lan0");
  EXPECT_EQ(Shell("cd /proc/sys/net/ipv4/conf/lan0; cat arp_ignore accept_local"), "0\n0\n");
  EXPECT_FALSE(std::filesystem::exists(FolderOf("backend0") / "state/backend0.changes"));
}

TEST_F(DevicesTest, AMacvlanNamedBesideItsNicHasAProgramOfItsOwn) {
  Shell("ip link add mac0 link eth0 up type macvlan mode bridge");
  EditSettings("backend0", "[eth0]", "[eth0, mac0]");
  Must(lab().Restart("backend0"));
  ExpectStamps();
  EXPECT_THAT(Shell("ip link show mac0"), HasSubstr("xdp"));
  ExpectNoProgramLeft();
}

TEST_F(DevicesTest, TheDoctorSeesAnAddressOnAnIgnoredDevice) {
  Shell("ip link add other up type veth peer name far");
  EditSettings("backend0", "[eth0]", "[other]\nignore_interfaces: [eth0]");
  Await("the doctor", [&] {
    return Ctl({"doctor"}).out.find("address is on \"eth0\", which is ignored") !=
           std::string::npos;
  });
}

TEST_F(DevicesTest, TheRuleForLocalAddressesIsPutBack) {
  const std::string rules = Shell("ip rule");
  Shell("for i in 1 2; do ip rule del table local; done");
  Await("the rule", [&] { return Shell("ip rule") == rules; });

  // As an agent of the first release leaves them.
  Must(lab::EndProcesses({DaemonOf("backend0")}, SIGKILL));
  Shell(
      "ip rule add priority 1 iif lo table 7420; ip rule add priority 2 table local; while ip rule "
      "del priority 0; do :; done");
  Must(lab().Start("backend0"));
  EXPECT_EQ(Shell("ip rule"), rules);

  Must(lab::EndProcesses({DaemonOf("backend0")}, SIGKILL));
  Shell("while ip rule del priority 0; do :; done");
  Must(lab().Stop("backend0"));
  EXPECT_THAT(Shell("ip rule"), testing::StartsWith("0:\tfrom all lookup local"));
}

TEST_F(DevicesTest, DetachFailsIfItCannotRemoveAProgram) {
  DaemonOf("backend0").Signal(SIGKILL);
  Await("the agent to end", [&] { return Member("backend0").state() == v1::MEMBER_STATE_DOWN; });
  const Command detach = {"beaver-backend", "--config", FolderOf("backend0") / "backend.yaml",
                          "detach"};
  Command unprivileged = {"setpriv", "--bounding-set=-sys_admin"};
  unprivileged.insert(unprivileged.end(), detach.begin(), detach.end());
  EXPECT_THAT(On("backend0", unprivileged).err, HasSubstr("needs root"));

  Shell("ip link add top link eth0 type macvlan");
  const UniqueFd foreign = ForeignProgram(BPF_PROG_TYPE_XDP);
  OnEth0([&](int) {
    bpf_xdp_attach(static_cast<int>(if_nametoindex("top")), foreign.get(), 0, nullptr);
    return OkStatus();
  });
  const Output blocked = On("backend0", detach);
  EXPECT_EQ(blocked.exit_code, 1);
  EXPECT_THAT(blocked.err, HasSubstr("from eth0: Cannot attach when an upper device already has"));
}

TEST_F(DevicesTest, TheSlbRaisesItsInterfacesMtu) {
  Must(lab().Stop("slb0"));
  MustOn("slb0", {"ip", "link", "set", "data0", "mtu", "1300"});
  Must(lab().Start("slb0"));
  EXPECT_EQ(MustOn("slb0", {"cat", "/sys/class/net/data0/mtu"}), "1500\n");
}

}  // namespace
}  // namespace beaver::test
