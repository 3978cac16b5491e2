---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Remove the SLB
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: remove

- name: Read which driver has the NIC
  ansible.builtin.stat:
    path: /sys/bus/pci/devices/{{ beaver_slb_device }}/driver
  register: beaver_slb_binding

- name: Give the NIC back to the kernel
  ansible.builtin.command:
    argv: [driverctl, unset-override, "{{ beaver_slb_device }}"]
  changed_when: true
  when: beaver_slb_driver == 'vfio-pci' and beaver_slb_binding.stat.lnk_target | default('') is search('/vfio-pci$')

- name: Stop BIRD
  ansible.builtin.systemd:
    name: bird
    enabled: false
    state: stopped
  register: beaver_slb_bird
  failed_when: beaver_slb_bird is failed and 'Could not find' not in beaver_slb_bird.msg
  when: beaver_slb_bgp | length > 0
