---
# Sets up every host, or brings its configuration in line. It upgrades no package.
- name: Set up the controllers
  hosts: beaver_controllers
  become: true
  gather_facts: false
  serial: 1
  roles: [beaver_controller]

- name: Apply the services
  hosts: beaver_controllers[0]
  become: true
  gather_facts: false
  tasks:
    - name: Apply the services
      ansible.builtin.import_role:
        name: beaver_controller
        tasks_from: apply

- name: Set up the backends
  hosts: beaver_backends
  become: true
  gather_facts: false
  roles: [beaver_backend]

- name: Set up the SLBs
  hosts: beaver_slbs
  become: true
  gather_facts: false
  serial: 1
  roles: [beaver_slb]
