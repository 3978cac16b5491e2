---
# Removes Beaver. The snapshots stay, unless beaver_remove_store is true.
- name: Clear the SLBs
  hosts: beaver_slbs
  become: true
  gather_facts: false
  tasks:
    - name: Clear the host
      ansible.builtin.import_role:
        name: beaver_slb
        tasks_from: remove

- name: Clear the backends
  hosts: beaver_backends
  become: true
  gather_facts: false
  tasks:
    - name: Clear the host
      ansible.builtin.import_role:
        name: beaver_backend
        tasks_from: remove

- name: Clear the controllers
  hosts: beaver_controllers
  become: true
  gather_facts: false
  tasks:
    - name: Clear the host
      ansible.builtin.import_role:
        name: beaver_controller
        tasks_from: remove
