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

- name: Make the unit's folder
  ansible.builtin.file:
    path: /etc/systemd/system/beaver-backend.service.d
    state: directory
    mode: "0755"

# With the dash, a folder that is missing does not keep the agent from starting.
- name: Let restores write the service's data
  ansible.builtin.copy:
    content: |
      [Service]
      {% for path in beaver_backend_writable_paths + ([beaver_backend_log.dir] if beaver_backend_log.dir is defined else []) %}
      ReadWritePaths="-{{ path }}"
      {% endfor %}
    dest: /etc/systemd/system/beaver-backend.service.d/writable-paths.conf
    mode: "0644"
  register: beaver_backend_unit

- name: Prepare for the other site
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: site
  vars:
    beaver_backend_site_pem: "{{ beaver_site_pki }}/site.{{ inventory_hostname }}.pem"
  when: beaver_backend_log | length > 0

# Its health is the service's, which may come later.
- name: Configure the agent
  when: beaver_host_present
  block:
    - name: Run the agent
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: configure
      vars:
        beaver_host_restart: "{{ beaver_backend_unit.changed | default(false) }}"
  rescue:
    - name: Roll back
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: roll_back
