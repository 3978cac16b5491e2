---
# Installs the packages in beaver_packages, one host at a time. It stops at the first failure.
- name: Upgrade the controllers
  hosts: beaver_controllers
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade the host
      ansible.builtin.import_role:
        name: beaver_controller
        tasks_from: upgrade

- name: Upgrade the backends
  hosts: beaver_backends
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade the host
      ansible.builtin.import_role:
        name: beaver_backend
        tasks_from: upgrade

- name: Upgrade the SLBs
  hosts: beaver_slbs
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade the host
      ansible.builtin.import_role:
        name: beaver_slb
        tasks_from: upgrade
