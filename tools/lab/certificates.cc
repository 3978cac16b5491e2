#include "tools/lab/certificates.h"

#include "tools/client/pki.h"

namespace beaver::lab {

// etcd lets in whoever its authority has signed, so it has one of its own. So have the streams
// between the sites.
Status IssueCertificates(const Spec& spec) {
  const std::string site = spec.at_standby ? "standby-" : "";
  const Authority fleet(spec.Folder() / (site + "pki"));
  const Authority sites(spec.Folder() / "site-pki");
  const Authority etcd(spec.Folder() / "etcd-pki");
  for (const Authority* authority : {&fleet, &etcd, &sites}) {
    if (Status made = authority->Create(); !made.ok() && !absl::IsAlreadyExists(made)) return made;
  }
  Status status = fleet.Issue({{Role::kAdmin, "lab"}}, spec.Folder() / (site + "admin.pem"));
  for (const auto& [kind, role] : {std::pair(Host::Kind::kController, Role::kController),
                                   {Host::Kind::kSlb, Role::kSlb},
                                   {Host::Kind::kBackend, Role::kBackend}}) {
    for (const Host& host : spec.Hosts(kind)) {
      status.Update(fleet.Issue({{role, host.Name()}}, spec.Folder(host) / "tls.pem"));
      if (role == Role::kBackend && spec.standby)
        status.Update(sites.Issue({{Role::kSite, host.Name()}}, spec.Folder(host) / "site.pem"));
      if (role != Role::kController || spec.controllers == 1) continue;
      status.Update(etcd.Issue({{role, host.Name()}}, spec.Folder(host) / "etcd.pem"));
    }
  }
  for (const Host& host : spec.Hosts(Host::Kind::kEtcd)) {
    status.Update(etcd.Issue({{Role::kEtcd, host.Name()}, {host.Address(kControlNet)}},
                             spec.Folder(host) / "etcd.pem"));
  }
  return status;
}

}  // namespace beaver::lab
