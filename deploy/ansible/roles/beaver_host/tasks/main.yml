---
- name: Inspect the host
  ansible.builtin.import_tasks: inspect.yml

- name: Install what is missing
  ansible.builtin.import_tasks: install.yml
  when: not beaver_host_version

# Check mode can go no further on a host that lacks the package.
- name: Note whether the package is there
  ansible.builtin.set_fact:
    beaver_host_present: "{{ beaver_host_version != '' or not ansible_check_mode }}"
