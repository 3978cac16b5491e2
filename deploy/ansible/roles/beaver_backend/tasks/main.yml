---
- name: Check the inventory
  ansible.builtin.assert:
    that: beaver_backend_interfaces | length > 0
    fail_msg: Set beaver_backend_interfaces
    quiet: true

- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Install the packages
  ansible.builtin.import_role:
    name: beaver_host

- name: Set up the kernel
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: sysctls
  vars:
    beaver_host_sysctls: "{{ beaver_backend_sysctls }}"

# Its health is the service's, which may come later.
- name: Run the agent
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: configure
  when: beaver_host_present
