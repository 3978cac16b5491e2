---
- name: Reserve huge pages
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: sysctls
  vars:
    beaver_host_sysctls: "{{ {'vm.nr_hugepages': beaver_slb_hugepages} if beaver_slb_hugepages | int > 0 else {} }}"

- name: Check that the kernel found the huge pages
  ansible.builtin.command: cat /proc/sys/vm/nr_hugepages
  register: beaver_slb_pages
  changed_when: false
  failed_when: beaver_slb_pages.stdout | int < beaver_slb_hugepages | int
  when: beaver_slb_hugepages | int > 0 and not ansible_check_mode

- name: Install what the driver needs
  ansible.builtin.apt:
    name: "{{ {'vfio-pci': ['driverctl'], 'mlx5': ['ibverbs-providers', 'rdma-core'], 'af_xdp': ['ethtool', 'iproute2']}[beaver_slb_driver] }}"
    install_recommends: false

# driverctl binds it again at each boot.
- name: Bind the NIC to vfio-pci
  ansible.builtin.command:
    argv: [driverctl, set-override, "{{ beaver_slb_device }}", vfio-pci]
  changed_when: true
  when: beaver_slb_driver == 'vfio-pci' and beaver_slb_nic.stdout | trim != 'vfio-pci'

- name: Make the unit's folder
  ansible.builtin.file:
    path: /etc/systemd/system/beaver-slb.service.d
    state: directory
    mode: "0755"

- name: Fit the unit to the driver
  ansible.builtin.template:
    src: driver.conf.j2
    dest: /etc/systemd/system/beaver-slb.service.d/driver.conf
    mode: "0644"
  register: beaver_slb_unit
